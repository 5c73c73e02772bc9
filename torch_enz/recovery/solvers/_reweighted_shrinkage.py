"""Iteratively reweighted soft thresholding.

    x ← soft(y − t·Aᴴ(Ay − b), t·λ·slope(|x|)),    y = x + momentum

The weights are those of Candès, Wakin and Boyd, "Enhancing sparsity by reweighted ℓ1 minimization", 2008; the step
is `core/_proximal.py`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored, peak
from ...penalties._base import Penalty, check_penalty
from ..core._iteration import Checkpoint, attainable, iterate, settled
from ..core._problem import Problem
from ..core._proximal import Descent, descend, start_descent
from ..core._result import Solution
from ._base import Solver

_DECAY = 0.97  # of the continuation level, a step


class _State(NamedTuple):
    descent: Descent
    lam: Tensor
    level: Tensor  # the smoothing, and a floor under the largest threshold
    threshold: Tensor


class ReweightedShrinkage(Solver):
    """Minimises ½‖Ax − b‖² + λ·penalty(x) with one product and one adjoint a step.

    Each step is an accelerated soft threshold, weighted by the penalty's slope. The thresholds and a smoothing
    of |x| start high and fall, which steers a nonconvex penalty past poor minima.

    Args:
        penalty: A :class:`Penalty`, which is applied to each problem's x. Its ``dim``, ``reduction`` and ``eps`` are
            not used.
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        max_iter: The most steps to take.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.
        nonnegative: Whether to keep x real and ≥ 0.
        differentiable: Whether gradients pass from x to b, A and a tensor ``lam``, by the optimality condition. The
            support of x and the penalty's own settings are held fixed; a C that is a norm of x follows x.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.
        TypeError: If ``penalty`` is not a :class:`Penalty`.

    Example:
        >>> solver = te.ReweightedShrinkage(te.UnnormalizedEntropyPenalty(scale=1.0), lam=0.1)
        >>> solver(torch.eye(3), torch.tensor([3.0, 0.1, 2.0])).x.round(decimals=4)
        tensor([3., 0., 2.])
    """

    _momentum = True
    _continuation = True
    _steps_per_weighting = 2

    def __init__(
        self,
        penalty: Penalty,
        lam: Any,
        *,
        max_iter: int = 10_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        differentiable: bool = False,
        progress: bool | None = None,
    ) -> None:
        self.penalty = check_penalty(penalty)
        super().__init__(lam, max_iter, tol, nonnegative, progress)
        if differentiable:
            self.differentiable = True

    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        level = problem.largest_correlation(z) * self._continuation
        state = _State(start_descent(problem, z), lam, level, torch.zeros_like(problem.unit))
        return iterate(self, problem, state, self.max_iter)

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        descent, lam, level, threshold = state
        if iteration % self._steps_per_weighting == 0:
            threshold = problem.slope(self.penalty, lam, torch.hypot(descent.z.abs(), level), level)
            # Lift the positive weights together until the largest reaches the level.
            top = floored(peak(threshold, (-1,)))
            threshold += threshold.clamp_min(0).div_(top).mul_((level - top).clamp_min(0))
        descent = descend(problem, descent, threshold, momentum=self._momentum, nonnegative=self.nonnegative)
        return _State(descent, lam, level * _DECAY, threshold)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        z, tol = state.descent.z, attainable(self.tol, problem.b)
        # The slack speaks for the weights in force: a step under fresh ones must be as short.
        slack = self._step(problem, state, 0).descent.slack
        done = (slack <= tol) & (state.descent.slack <= tol) & (state.level <= tol)
        return state, settled(z, state.lam, problem.objective(self.penalty, state.lam, z), done)
