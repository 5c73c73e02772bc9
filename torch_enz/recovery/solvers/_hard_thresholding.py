"""Normalized iterative hard thresholding.

    x ← keep the k largest of (x + μg),    g = Aᴴ(b − Ax),    μ = ‖g_S‖² / ‖A g_S‖² on the support S

Blumensath and Davies, "Normalized iterative hard thresholding: guaranteed stability and performance", 2010.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import check_count
from ...measures._magnitudes import energy, floored
from ..core._iteration import Checkpoint, attainable, iterate, settled
from ..core._problem import Problem
from ..core._result import Solution
from ._base import Solver


class _State(NamedTuple):
    z: Tensor
    residual: Tensor
    caution: Tensor  # the fraction of the normalized step to try
    change: Tensor


class IHT(Solver):
    """Minimises ‖Ax − b‖ over x with at most ``k`` nonzeros, by gradient steps that keep the k largest.

    The step is normalized: exact along the gradient on the current support, and halved while it would raise
    the residual.

    Args:
        k: The most nonzeros that x may have.
        max_iter: The most steps to take.
        tol: The change of x in one step at which to stop, for unit columns and ‖b‖ = 1.
        nonnegative: Whether to keep x real and ≥ 0.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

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
        progress: bool | None = None,
    ) -> None:
        self.k = check_count("k", k)
        super().__init__(None, max_iter, tol, nonnegative, progress)

    def _default_lam(self, problem: Problem) -> Tensor:
        return torch.zeros_like(problem.size)

    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        check_count("k", self.k, most=problem.A.shape[1])
        z, one = self._project(z), torch.ones_like(lam)
        return iterate(self, problem, _State(z, problem.b - problem.A(z), one, one), self.max_iter)

    def _project(self, v: Tensor) -> Tensor:
        v = v.clamp_min(0) if self.nonnegative else v
        largest = v.abs().topk(self.k, sorted=False).indices
        return torch.zeros_like(v).scatter_(1, largest, v.gather(1, largest))

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        gradient = problem.A.adjoint(state.residual)
        along = gradient * (state.z != 0)
        along = torch.where(energy(along) > 0, along, self._project(gradient))
        step = state.caution * energy(along) / floored(energy(problem.A(along)))
        z = self._project(state.z + step * gradient)
        residual = problem.b - problem.A(z)
        better = energy(residual) < energy(state.residual)
        return _State(
            torch.where(better, z, state.z),
            torch.where(better, residual, state.residual),
            torch.where(better, 1, state.caution / 2),
            energy(z - state.z).sqrt(),
        )

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        done = state.change <= attainable(self.tol, problem.b)
        return state, settled(state.z, torch.zeros_like(state.change), energy(state.residual), done)
