"""Iteratively reweighted least squares.

    x ← argmin ½‖Ax − b‖² + ½ Σ wᵢ|xᵢ|²,    wᵢ = λ·slopeᵢ / √(|xᵢ|² + ε),    ε ↓ 0

A small entry has a large weight, and moves by only 1/wᵢ of its way in a step. So once ε is negligible, each ridge is
followed by a soft threshold, which is fast for just those entries.

Chartrand and Yin, "Iteratively reweighted algorithms for compressive sensing", ICASSP 2008.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, peak
from ...operators._matrices import Dense
from ...penalties._base import Penalty, check_penalty
from ..core._iteration import attainable
from ..core._ridge import weighted_gram, whitened
from ._base import Callback, Solver, with_shared_options
from ._continuation import first_level, thresholds
from ._scaled_problem import ScaledProblem

_DECAY = 0.9  # of the smoothing, a step
_LAST_SMOOTHING = 0.1  # in tol: so that the smoothing does not show in the answer
_LEAST_WEIGHT = 1e-6  # of the largest weight, and within the square of this: keeps the Cholesky factor finite


class _State(NamedTuple):
    x: Tensor
    smoothing: Tensor
    change: Tensor


@with_shared_options
class ReweightedLeastSquares(Solver):
    """Minimises ½‖Ax − b‖² + λ·penalty(x) by ridge regressions, one Cholesky factorisation a step.

    Entry i gets the weight λ·slopeᵢ / √(xᵢ² + ε), while ε falls. It forms A and works in float64, and is
    not slowed by ill-conditioning.

    Args:
        penalty: A :class:`Penalty`, which is applied to each problem's x. Its ``dim``, ``reduction`` and ``eps`` are
            not used.
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        tol: The change of x in one step at which to stop, for unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.
        TypeError: If ``penalty`` is not a :class:`Penalty`.

    Example:
        >>> te.ReweightedLeastSquares(te.L1Penalty(), lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    needs_matrix = True

    def __init__(
        self,
        penalty: Penalty,
        lam: Any,
        *,
        max_iter: int = 3000,
        tol: float = 1e-6,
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

    def start(self, problem: ScaledProblem, x: Tensor) -> _State:
        smoothing = first_level(problem, x)
        return _State(x, smoothing, smoothing)

    def step(self, problem: ScaledProblem, state: _State) -> _State:
        smoothing = state.smoothing.clamp_min(attainable(_LAST_SMOOTHING * self.tol, problem.b))
        magnitudes = torch.hypot(self._feasible(state.x).abs(), smoothing)
        weights = thresholds(problem, self._feasible(state.x), smoothing) / magnitudes
        # A weight that is zero or negative cannot stand in a ridge. A positive one takes its place, centred
        # so as to have the same gradient at x, which leaves the fixed points as they were.
        least = (_LEAST_WEIGHT * peak(weights, (-1,))).clamp(_LEAST_WEIGHT**2, _LEAST_WEIGHT)
        ridge = torch.maximum(weights.abs(), least)
        centre = state.x * (1 - weights / ridge)
        if self.nonnegative:  # a wall for the entries below zero, which stiffens as the smoothing falls
            ridge = torch.where(state.x < 0, torch.maximum(ridge, smoothing.reciprocal()), ridge)
            centre = centre.clamp_min(0)
        covariance = weighted_gram(problem.A.form_matrix(problem.b), ridge.reciprocal())
        covariance.diagonal(dim1=1, dim2=2).add_(1)
        white = Dense(whitened(covariance))
        x = centre + problem.A.adjoint(white.adjoint(white(problem.b - problem.A(centre)))) / ridge
        x = torch.where(state.smoothing <= attainable(self.tol, x), self._thresholded(problem, x), x)
        return _State(x, state.smoothing * _DECAY, energy(x - state.x).sqrt())

    def solution(self, problem: ScaledProblem, state: _State) -> Tensor:
        # A ridge never gives exact zeros. Clear the entries that coordinate descent would clear.
        x = self._feasible(state.x)
        return x * (self._coordinatewise(problem, x) != 0)

    def remaining(self, problem: ScaledProblem, state: _State, change: Tensor) -> Tensor:
        return state.change.maximum(state.smoothing)

    def _thresholded(self, problem: ScaledProblem, x: Tensor) -> Tensor:
        """A step towards the coordinatewise minima, no longer than the curvature along it allows."""
        x = self._feasible(x)
        move = self._coordinatewise(problem, x) - x
        return x + move * (energy(move) / floored(energy(problem.A(move)))).clamp_max(1)

    def _coordinatewise(self, problem: ScaledProblem, x: Tensor) -> Tensor:
        """The best value of each entry if the others and the penalty's slopes stay as they are."""
        return problem.shrink(x + problem.correlation(x), problem.slope(floored(x.abs())))

    def _feasible(self, x: Tensor) -> Tensor:
        return x.clamp_min(0) if self.nonnegative else x
