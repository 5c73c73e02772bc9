"""Iteratively reweighted soft thresholding.

    x ← soft(y − t·Aᴴ(Ay − b), t·λ·slope(|x|)),    y = x + momentum

The weights are those of Candès, Wakin and Boyd, "Enhancing sparsity by reweighted ℓ1 minimization", 2008; the step
is `core/_proximal.py`, and `_continuation.py` raises the weights at first.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...penalties._base import Penalty, check_penalty
from ...penalties._classic import L1Penalty
from ..core._iteration import attainable
from ..core._proximal import Descent, descend, start_descent
from ._base import Callback, Solver, with_shared_options
from ._continuation import first_level, thresholds
from ._scaled_problem import ScaledProblem

_DECAY = 0.97  # of the continuation level, a step
_STEEPEST = 0.6  # its least factor from one weighting to the next
_CAUGHT_UP = 0.3  # the proximal gradient over the level: above it the level waits, as it must on coherent columns


class _State(NamedTuple):
    descent: Descent
    level: Tensor  # of the continuation
    thresholds: Tensor
    steps: int


class SoftThresholding(Solver):
    """The methods of this family differ in their momentum, their continuation and how often they reweight."""

    _momentum = True
    _steps_per_weighting = 2

    def start(self, problem: ScaledProblem, x: Tensor) -> _State:
        level = _STEEPEST * first_level(problem, x) * self._continues()
        return _State(start_descent(problem, x), level, torch.zeros_like(problem.unit), 0)

    def step(self, problem: ScaledProblem, state: _State) -> _State:
        descent, level, weights, steps = state
        if steps % self._steps_per_weighting == 0:
            weights = thresholds(problem, descent.z, level)
            caught_up = descent.slack <= (_CAUGHT_UP * level).clamp_min(attainable(0, level))
            level = torch.where(caught_up, level * max(_DECAY**self._steps_per_weighting, _STEEPEST), level)
        descent = descend(problem, descent, weights, momentum=self._momentum, nonnegative=problem.nonnegative)
        return _State(descent, level, weights, steps + 1)

    def solution(self, problem: ScaledProblem, state: _State) -> Tensor:
        return state.descent.z

    def remaining(self, problem: ScaledProblem, state: _State, change: Tensor) -> Tensor:
        # The slack speaks for the weights in force: a step under fresh ones must be as short.
        fresh = self.step(problem, state._replace(steps=0))
        return fresh.descent.slack.maximum(state.descent.slack).maximum(state.level)

    def _continues(self) -> bool:
        """The Lasso is convex, and has no poor minima."""
        return not isinstance(self.penalty, L1Penalty)


@with_shared_options
class ReweightedShrinkage(SoftThresholding):
    """Minimises ½‖Ax − b‖² + λ·penalty(x) with one product and one adjoint a step.

    Each step is an accelerated soft threshold, weighted by the penalty's slope. The thresholds and a smoothing
    of |x| start high and fall, which steers a nonconvex penalty past poor minima.

    Args:
        penalty: A :class:`Penalty`, which is applied to each problem's x. Its ``dim``, ``reduction`` and ``eps`` are
            not used.
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.
        TypeError: If ``penalty`` is not a :class:`Penalty`.

    Example:
        >>> solver = te.ReweightedShrinkage(te.UnnormalizedEntropyPenalty(scale=1.0), lam=0.1)
        >>> solver(torch.eye(3), torch.tensor([3.0, 0.1, 2.0])).x.round(decimals=4)
        tensor([3., 0., 2.])
    """

    def __init__(
        self,
        penalty: Penalty,
        lam: Any,
        *,
        max_iter: int = 10_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 20,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            lam,
            penalty=check_penalty(penalty),
            max_iter=max_iter,
            tol=tol,
            nonnegative=nonnegative,
            real=real,
            differentiable=differentiable,
            callback=callback,
            history=history,
            check_every=check_every,
            progress=progress,
        )

    def _continues(self) -> bool:
        return True  # at a small λ it also makes the Lasso faster
