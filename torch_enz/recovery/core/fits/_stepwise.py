"""Stepwise regression: add, drop or exchange one column at a time, for as long as the description gets shorter.

With the residual r, the projection Π off the support, and the unit vector dᵢ that column i alone adds to its span,

    dropping i costs |dᵢᴴb|²,    adding j gains |aⱼᴴr|² / ‖Πaⱼ‖²,
    and j in place of i gains |aⱼᴴr + aⱼᴴdᵢ·dᵢᴴb|² / (‖Πaⱼ‖² + |aⱼᴴdᵢ|²) − |dᵢᴴb|².

The best move of each kind is refitted. An exchange moves a spike to a neighbouring column, which no ranking can do.

Miller, "Subset selection in regression", 2002, sections 3.3 and 3.5.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import floored
from .._iteration import Checkpoint, attainable, iterate, settled
from .._problem import Problem
from ._description_length import DescriptionLength

_MOVES = 20  # a cap; nine fits in ten need at most 10


class _State(NamedTuple):
    z: Tensor
    length: Tensor
    bound: Tensor
    moved: Tensor
    width: int  # no support is larger


class _Fit(NamedTuple):
    """The places (B, k) hold the support first. The values and the rows of R⁻¹ are 0 in the others."""

    places: Tensor
    values: Tensor
    basis: Tensor  # Q, (B, m, k)
    inverse: Tensor  # R⁻¹, (B, k, k)


class Stepwise(NamedTuple):
    """The problem must be dense."""

    criterion: DescriptionLength
    nonnegative: bool

    def improve(self, problem: Problem, z: Tensor, bound: Tensor) -> Tensor:
        """From least-squares fits z (B, n) to ones that no single move makes shorter."""
        length = self._length(problem, z, bound)
        state = _State(z, length, bound, length.isfinite(), int(z.count_nonzero(1).max()))
        return iterate(self, problem, state, _MOVES, period=1).z

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        support = state.z != 0
        width = min(state.width + 1, support.shape[1])
        z = state.z
        length = state.length
        for move in self._best_moves(problem, support, width):
            fit = _least_squares(problem, support ^ move, width)
            candidate = torch.zeros_like(z).scatter_(1, fit.places, fit.values)
            its_length = self._length(problem, candidate, state.bound)
            better = (its_length < length) & move.any(1, keepdim=True)
            z = candidate.where(better, z)
            length = its_length.where(better, length)
        return _State(z, length, state.bound, length < state.length, width)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        return state, settled(state.z, state.length, state.length, ~state.moved)

    def _best_moves(self, problem: Problem, support: Tensor, width: int) -> list[Tensor]:
        """The entries (B, n) that enter or leave in the best drop, addition and exchange."""
        fit = _least_squares(problem, support, width)
        unused = ~support.gather(1, fit.places)
        matrix = problem.matrix()
        projected = fit.basis.mH @ matrix
        novelty = (matrix.abs().square().sum(-2) - projected.abs().square().sum(1)).clamp_min(attainable(0, matrix))
        correlation = problem.correlation(problem.b.new_zeros(support.shape).scatter_(1, fit.places, fit.values))
        errors = floored(torch.linalg.vector_norm(fit.inverse, dim=2))
        own = fit.values / errors  # dᵢᴴb
        overlaps = (fit.inverse / errors[..., None]) @ projected  # dᵢᴴaⱼ

        costs = own.abs().square().masked_fill(unused, math.inf)
        gains = self._energy(correlation) / novelty
        exchanges = self._energy(correlation[:, None] + overlaps.conj() * own[..., None])
        exchanges /= overlaps.abs().square_().add_(novelty[:, None])
        exchange_gains, partners = exchanges.masked_fill_(support[:, None], -math.inf).max(2)
        leaving = (exchange_gains - costs).argmax(1, keepdim=True)

        def marked(*places: Tensor) -> Tensor:
            return torch.zeros_like(support).scatter_(1, torch.cat(places, 1), True)

        return [
            marked(fit.places.gather(1, costs.argmin(1, keepdim=True))) & support,
            marked(gains.masked_fill(support, -1).argmax(1, keepdim=True)) & ~support,
            marked(fit.places.gather(1, leaving), partners.gather(1, leaving)) & ~unused[:, :1],
        ]

    def _energy(self, values: Tensor) -> Tensor:
        return (values.clamp_min(0) if self.nonnegative else values.abs()).square_()

    def _length(self, problem: Problem, z: Tensor, bound: Tensor) -> Tensor:
        length = self.criterion.length_of(z, problem.squared_residual(z), bound).nan_to_num(math.inf, math.inf)
        return length.masked_fill((z < 0).any(1, keepdim=True), math.inf) if self.nonnegative else length


def _least_squares(problem: Problem, support: Tensor, width: int) -> _Fit:
    places = support.to(torch.uint8).topk(width).indices
    used = support.gather(1, places)
    # An unused place gets a column of its own, below the rows of A, which keeps R invertible.
    columns = torch.cat([problem.columns(places) * used[:, None], torch.diag_embed(~used)], 1)
    basis, triangle = torch.linalg.qr(columns)
    basis = basis[:, : problem.A.shape[0]] * used[:, None]
    identity = torch.eye(width, dtype=triangle.dtype, device=triangle.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True) * used[..., None]
    values = torch.linalg.solve_triangular(triangle, basis.mH @ problem.b[..., None], upper=True)[..., 0]
    return _Fit(places, values * used, basis, inverse)
