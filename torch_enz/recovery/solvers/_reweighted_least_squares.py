"""Iteratively reweighted least squares.

    x ← argmin ½‖Ax − b‖² + ½ Σ wᵢ|xᵢ|²,    wᵢ = λ·slopeᵢ / √(|xᵢ|² + ε),    ε ↓ 0

A small entry has a large weight, and moves by only 1/wᵢ of its way in a step. So once ε is negligible, each ridge is
followed by a soft threshold, which is fast for just those entries.

Chartrand and Yin, "Iteratively reweighted algorithms for compressive sensing", ICASSP 2008.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._numerics import widest
from ...measures._magnitudes import energy, floored, peak
from ...operators._matrices import Dense
from ...penalties._base import Penalty, check_penalty
from ..core._iteration import Checkpoint, attainable, iterate, settled
from ..core._problem import Problem
from ..core._proximal import shrink
from ..core._result import Solution
from ..core._ridge import weighted_gram, whitened
from ._base import Solver

_DECAY = 0.9  # of the smoothing, a step
_LAST_SMOOTHING = 0.1  # in tol: so that the smoothing does not show in the answer
_LEAST_WEIGHT = 1e-6  # of the largest weight, and within the square of this: keeps the Cholesky factor finite


class _State(NamedTuple):
    z: Tensor
    lam: Tensor
    smoothing: Tensor
    change: Tensor


class ReweightedLeastSquares(Solver):
    """Minimises ½‖Ax − b‖² + λ·penalty(x) by ridge regressions, one Cholesky factorisation a step.

    Entry i gets the weight λ·slopeᵢ / √(xᵢ² + ε), while ε falls. It forms A and works in float64, and is
    not slowed by ill-conditioning.

    Args:
        penalty: A :class:`Penalty`, which is applied to each problem's x. Its ``dim``, ``reduction`` and ``eps`` are
            not used.
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        max_iter: The most steps to take.
        tol: The change of x in one step at which to stop, for unit columns and ‖b‖ = 1.
        nonnegative: Whether to keep x real and ≥ 0.
        differentiable: Whether gradients pass from x to b, A and a tensor ``lam``, by the optimality condition. The
            support of x and the penalty's own settings are held fixed; a C that is a norm of x follows x.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.
        TypeError: If ``penalty`` is not a :class:`Penalty`.

    Example:
        >>> te.ReweightedLeastSquares(te.L1Penalty(), lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    _dense = True

    def __init__(
        self,
        penalty: Penalty,
        lam: Any,
        *,
        max_iter: int = 3000,
        tol: float = 1e-6,
        nonnegative: bool = False,
        differentiable: bool = False,
        progress: bool | None = None,
    ) -> None:
        self.penalty = check_penalty(penalty)
        super().__init__(lam, max_iter, tol, nonnegative, progress)
        if differentiable:
            self.differentiable = True

    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        problem = problem.to(widest(z.device)).compressed()
        z = z.to(problem.b.dtype)
        smoothing = problem.largest_correlation(z)
        state = _State(z, lam.to(smoothing.dtype), smoothing, smoothing)
        return iterate(self, problem, state, self.max_iter)

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        smoothing = state.smoothing.clamp_min(attainable(_LAST_SMOOTHING * self.tol, problem.b))
        magnitudes = torch.hypot(self._feasible(state.z).abs(), smoothing)
        weights = problem.slope(self.penalty, state.lam, magnitudes, state.smoothing) / magnitudes
        # A weight that is zero or negative cannot stand in a ridge. A positive one takes its place, centred
        # so as to have the same gradient at z, which leaves the fixed points as they were.
        least = (_LEAST_WEIGHT * peak(weights, (-1,))).clamp(_LEAST_WEIGHT**2, _LEAST_WEIGHT)
        ridge = torch.maximum(weights.abs(), least)
        centre = state.z * (1 - weights / ridge)
        if self.nonnegative:  # a wall for the entries below zero, which stiffens as the smoothing falls
            ridge = torch.where(state.z < 0, torch.maximum(ridge, smoothing.reciprocal()), ridge)
            centre = centre.clamp_min(0)
        covariance = weighted_gram(problem.matrix(), ridge.reciprocal())
        covariance.diagonal(dim1=1, dim2=2).add_(1)
        white = Dense(whitened(covariance))
        z = centre + problem.A.adjoint(white.adjoint(white(problem.b - problem.A(centre)))) / ridge
        z = torch.where(state.smoothing <= attainable(self.tol, z), self._thresholded(problem, state.lam, z), z)
        return _State(z, state.lam, state.smoothing * _DECAY, energy(z - state.z).sqrt())

    def _thresholded(self, problem: Problem, lam: Tensor, z: Tensor) -> Tensor:
        """A step towards the coordinatewise minima, no longer than the curvature along it allows."""
        z = self._feasible(z)
        move = self._coordinatewise(problem, lam, z) - z
        return z + move * (energy(move) / floored(energy(problem.A(move)))).clamp_max(1)

    def _coordinatewise(self, problem: Problem, lam: Tensor, z: Tensor) -> Tensor:
        """The best value of each entry if the others and the penalty's slopes stay as they are."""
        return shrink(z + problem.correlation(z), problem.slope(self.penalty, lam, floored(z.abs())), self.nonnegative)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        tol = attainable(self.tol, problem.b)
        done = (state.change <= tol) & (state.smoothing <= tol)
        # A ridge never gives exact zeros. Clear the entries that coordinate descent would clear.
        z = self._feasible(state.z)
        z = z * (self._coordinatewise(problem, state.lam, z) != 0)
        return state, settled(z, state.lam, problem.objective(self.penalty, state.lam, z), done)

    def _feasible(self, z: Tensor) -> Tensor:
        return z.clamp_min(0) if self.nonnegative else z
