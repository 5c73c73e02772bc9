"""Basis pursuit with a bound σ on the residual, by the method of multipliers.

    x ← argmin μ‖x‖₁ + ½‖P(b − Ax + y)‖²,    y ← P(b − Ax + y),    P(r) = r · max(1 − σ / ‖r‖, 0)

The inner problem takes the steps of `core/_proximal.py`, and y moves once they have come close enough. Any μ gives the
same answer. With σ = 0 this is Bregman iteration.

Chen, Donoho and Saunders, "Atomic decomposition by basis pursuit", 1998. Yin, Osher, Goldfarb and Darbon, "Bregman
iterative algorithms for ℓ1-minimization with applications to compressed sensing", 2008.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner, peak
from ..core._inputs import check_levels
from ..core._iteration import attainable
from ..core._proximal import Descent, descend, start_descent
from ..core._result import Solution, Status
from ._base import Callback, Solver, with_shared_options
from ._scaled_problem import ScaledProblem

_STRENGTH = 0.003  # μ, as a fraction of the one at which x is zero
_CLOSE = 0.01  # the inner problem's gradient, over the move of y; with 0.1 some problems cycle
_HUGE = 1e3  # an ℓ1 norm, for unit columns and ‖b‖ = 1, beyond which no x is looked for


class _State(NamedTuple):
    descent: Descent
    multiplier: Tensor  # y
    violation: Tensor  # the length of its next move
    thresholds: Tensor
    bound: Tensor


@with_shared_options
class BasisPursuit(Solver):
    """Minimises ‖x‖₁ subject to ‖Ax − b‖₂ ≤ ``noise_norm``, with one product and one adjoint a step.

    The ``objective`` in its history is ‖x‖₁.

    Args:
        noise_norm: The bound, in the units of b: a number, or one for each problem. 0 asks for Ax = b.
        tol: How far the residual may exceed the bound, and the norm of the proximal gradient at which to stop, for
            unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.BasisPursuit()(torch.tensor([[1.0, 2.0]]), torch.tensor([6.0])).x.round(decimals=3)
        tensor([0., 3.])
    """

    _takes_lam = False

    def __init__(
        self,
        noise_norm: Any = 0.0,
        *,
        max_iter: int = 50_000,
        tol: float = 1e-6,
        nonnegative: bool = False,
        real: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 20,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            max_iter=max_iter,
            tol=tol,
            nonnegative=nonnegative,
            real=real,
            callback=callback,
            history=history,
            check_every=check_every,
            progress=progress,
        )
        check_levels("noise_norm", noise_norm)
        self.noise_norm = noise_norm

    def start(self, problem: ScaledProblem, x: Tensor) -> _State:
        ceiling = peak(problem.A.adjoint(problem.b).abs() / floored(problem.unit), (-1,))
        bound = problem.per_problem("noise_norm", self.noise_norm) / problem.size
        thresholds = _STRENGTH * ceiling * problem.unit
        return _State(start_descent(problem, x), torch.zeros_like(problem.b), 0 * bound + 1, thresholds, bound)

    def step(self, problem: ScaledProblem, state: _State) -> _State:
        def beyond_bound(residual: Tensor) -> Tensor:
            shifted = residual + state.multiplier
            return shifted * (1 - state.bound / floored(energy(shifted).sqrt())).clamp_min(0)

        descent = descend(
            problem, state.descent, state.thresholds, momentum=True, nonnegative=self.nonnegative, misfit=beyond_bound
        )
        moved = beyond_bound(problem.b - descent.fit)
        violation = energy(moved - state.multiplier).sqrt()
        multiplier = moved.where(descent.slack <= _CLOSE * violation, state.multiplier)
        return state._replace(descent=descent, multiplier=multiplier, violation=violation)

    def solution(self, problem: ScaledProblem, state: _State) -> Tensor:
        return state.descent.z

    def remaining(self, problem: ScaledProblem, state: _State, change: Tensor) -> Tensor:
        # By duality, an x within the bound has ‖x‖₁ ≥ (⟨b, y⟩ − σ‖y‖) / ‖Aᴴy‖∞.
        y = state.multiplier
        largest = peak(problem.shrink(problem.A.adjoint(y), 0 * change).abs(), (-1,))
        unreachable = inner(problem.b, y) - state.bound * energy(y).sqrt() > _HUGE * largest
        return state.violation.maximum(state.descent.slack).masked_fill(unreachable, 0)

    def objective(self, problem: ScaledProblem, state: _State) -> Tensor:
        return (state.descent.z.abs() * (problem.unit / problem.size)).sum(1, keepdim=True) / problem.size

    def _solve(self, problem: ScaledProblem, x: Tensor) -> Solution:
        found = super()._solve(problem, x)
        bound = problem.per_problem("noise_norm", self.noise_norm) / problem.size
        outside = problem._data.squared_residual(found.z).sqrt() > bound + 2 * attainable(self.tol, x)
        status = found.status.masked_fill(outside & (found.status == Status.CONVERGED), Status.INFEASIBLE)
        return found._replace(status=status.masked_fill(outside & (status == Status.BUDGET), Status.STILL_OUTSIDE))
