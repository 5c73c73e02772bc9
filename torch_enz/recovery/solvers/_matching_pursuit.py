"""Orthogonal matching pursuit.

    S ← S ∪ {argmax |Aᴴ(b − Ax)|},    x ← the least-squares fit on S

With ``nonnegative``, a fit that has a negative entry is followed only as far as the first entry reaches zero, and
that column leaves S. That is the step of Lawson and Hanson's method for nonnegative least squares.

Pati, Rezaiifar and Krishnaprasad, "Orthogonal matching pursuit: recursive function approximation with applications to
wavelet decomposition", 1993.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._checks import check_count
from ..._utils._numerics import widest
from ...operators._base import Operator
from ..core._iteration import attainable
from ..core.fits._forward_selection import Selection
from ._base import Callback, Solver, with_shared_options
from ._scaled_problem import ScaledProblem

_STEPS_PER_ENTRY = 10  # a cap; only with nonnegative is there more than one


class _State(NamedTuple):
    x: Tensor
    selection: Selection
    fitted: Tensor  # (B, 1): whether x is the least-squares fit on the used columns
    correlation: Tensor
    steps: int


@with_shared_options
class OMP(Solver):
    """Adds, one at a time, the column that correlates most with the residual, and refits by least squares.

    Columns are compared at norm 1. It never forms A, and always starts from x = 0.

    Args:
        k: The most nonzeros that x may have.
        tol: The largest correlation of a column with the residual at which to stop early, for unit columns and
            ‖b‖ = 1. By default it stops early only at rounding error.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.OMP(k=2)(torch.eye(3), torch.tensor([1.0, 0.5, -2.0])).x
        tensor([ 1.,  0., -2.])
    """

    _takes_lam = False

    def __init__(
        self,
        k: int,
        *,
        tol: float = 0.0,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 1,
        progress: bool | None = None,
    ) -> None:
        self.k = check_count("k", k)
        super().__init__(
            max_iter=_STEPS_PER_ENTRY * self.k,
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
        selection = Selection.empty(problem.b.to(torch.promote_types(x.dtype, widest(x.device))))
        return _State(0 * x, selection, torch.ones_like(x[:, :1], dtype=torch.bool), problem.A.adjoint(problem.b), 0)

    def step(self, problem: ScaledProblem, state: _State) -> _State:
        selection = state.selection.resized(min(state.steps + 1, self.k, *problem.A.shape))
        merit, best = self._best_column(state)
        full, slot = selection.used.min(1, keepdim=True)
        enters = ~full & state.fitted & (merit > attainable(self.tol, merit))
        column = problem.A(torch.zeros_like(state.x).scatter_(1, best, 1)) * enters
        selection.add(slot, best, column.to(selection.basis.dtype))
        values = selection.values(problem.b)
        places = selection.places
        fitted = torch.ones_like(state.fitted)
        if problem.nonnegative:
            last = state.x.gather(1, places) * selection.used
            reach, first = (last / (last - values)).where(values < 0, math.inf).min(1, keepdim=True)
            leaving = torch.zeros_like(selection.used).scatter_(1, first, reach.isfinite())
            values = (last + reach.clamp_max(1) * (values - last)).clamp_min(0) * ~leaving
            fitted = reach.isinf()
            selection = selection.without(leaving)
        x = torch.zeros_like(state.x).scatter_add_(1, places, values.to(state.x.dtype))
        return _State(x, selection, fitted, problem.correlation(x), state.steps + 1)

    def remaining(self, problem: ScaledProblem, state: _State, change: Tensor) -> Tensor:
        room = state.selection.used.sum(1, keepdim=True) < min(self.k, *problem.A.shape)
        return (self._best_column(state)[0] * room).where(state.fitted, math.inf)

    def _best_column(self, state: _State) -> tuple[Tensor, Tensor]:
        merits = state.correlation if self.nonnegative else state.correlation.abs()
        merit, best = merits.masked_fill(state.x != 0, 0).max(1, keepdim=True)
        return merit, best

    def _counts_parts(self) -> bool:
        return True

    def _depth(self, A: Operator) -> int:
        return math.ceil(self.k * A.shape[0] / A.shape[1])
