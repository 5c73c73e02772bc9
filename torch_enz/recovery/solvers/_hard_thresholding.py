"""Normalized iterative hard thresholding.

    x ← keep the k largest of (x + μg),    g = Aᴴ(b − Ax),    μ = ‖g_S‖² / ‖A g_S‖² on the support S

Blumensath and Davies, "Normalized iterative hard thresholding: guaranteed stability and performance", 2010.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._checks import check_count
from ...measures._magnitudes import energy, floored
from ..core._result import Solution
from ._base import Callback, Solver, with_shared_options
from ._scaled_problem import ScaledProblem


class _State(NamedTuple):
    x: Tensor
    residual: Tensor
    caution: Tensor  # the fraction of the normalized step to try
    change: Tensor


@with_shared_options
class IHT(Solver):
    """Minimises ‖Ax − b‖ over x with at most ``k`` nonzeros, by gradient steps that keep the k largest.

    The step is normalized: exact along the gradient on the current support, and halved while it would raise
    the residual.

    Args:
        k: The most nonzeros that x may have.
        tol: The change of x in one step at which to stop, for unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.IHT(k=1)(torch.eye(2), torch.tensor([0.0, 2.0])).x
        tensor([0., 2.])
    """

    _takes_lam = False

    def __init__(
        self,
        k: int,
        *,
        max_iter: int = 3000,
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
        self.k = check_count("k", k)

    def start(self, problem: ScaledProblem, x: Tensor) -> _State:
        x = self._project(x)
        one = torch.ones_like(problem.size)
        return _State(x, problem.b - problem.A(x), one, one)

    def step(self, problem: ScaledProblem, state: _State) -> _State:
        gradient = problem.A.adjoint(state.residual)
        along = gradient * (state.x != 0)
        along = torch.where(energy(along) > 0, along, self._project(gradient))
        step = state.caution * energy(along) / floored(energy(problem.A(along)))
        x = self._project(state.x + step * gradient)
        residual = problem.b - problem.A(x)
        better = energy(residual) < energy(state.residual)
        return _State(
            torch.where(better, x, state.x),
            torch.where(better, residual, state.residual),
            torch.where(better, 1, state.caution / 2),
            energy(x - state.x).sqrt(),
        )

    def remaining(self, problem: ScaledProblem, state: _State, change: Tensor) -> Tensor:
        return state.change  # of the step that was tried, even if it was not taken

    def _solve(self, problem: ScaledProblem, x: Tensor) -> Solution:
        check_count("k", self.k, most=problem.A.shape[1])
        return super()._solve(problem, x)

    def _project(self, v: Tensor) -> Tensor:
        v = v.clamp_min(0) if self.nonnegative else v
        largest = v.abs().topk(self.k, sorted=False).indices
        return torch.zeros_like(v).scatter_(1, largest, v.gather(1, largest))
