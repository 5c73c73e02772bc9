"""Least squares on columns that come and go one at a time, and forward selection on it.

The chosen columns S are kept as an orthonormal basis Q and a matrix T with A_S·T = Q, so that the fit is T·Qᴴb. With
the residual r, the projection Π off Q, and the i-th row tᵢ of T,

    adding column j explains |aⱼᴴr|² / ‖Πaⱼ‖²,    and dropping entry i gives up |zᵢ|² / ‖tᵢ‖².

A step takes one product with Aᴴ, so a batch that shares its matrix is solved by matrix products.

Chen, Billings and Luo, "Orthogonal least squares methods and their application to non-linear system
identification", 1989.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....measures._magnitudes import energy, floored, squared
from ....operators._base import Operator
from ....operators._matrices import Dense
from .._iteration import attainable, take
from .._problem import Problem
from ._description_length import DescriptionLength

_PATIENCE = 2  # steps without a shorter description, after a fit that leaves little
_PERIOD = 4  # steps between host synchronisations


class Selection(NamedTuple):
    """Each problem has k slots for columns. A free slot holds zeros."""

    places: Tensor  # (B, k)
    used: Tensor  # (B, k)
    basis: Tensor  # Qᵀ, (B, k, m)
    inverse: Tensor  # T, (B, k, k)

    @classmethod
    def empty(cls, b: Tensor) -> "Selection":
        used = b.new_zeros(len(b), 0, dtype=torch.bool)
        return cls(used.long(), used, b.new_zeros(len(b), 0, b.shape[1]), b.new_zeros(len(b), 0, 0))

    def resized(self, slots: int) -> "Selection":
        more = slots - self.used.shape[1]
        shapes = (0, more), (0, more), (0, 0, 0, more), (0, more, 0, more)
        return Selection._make(pad(part, shape) for part, shape in zip(self, shapes))

    def add(self, slot: Tensor, place: Tensor, column: Tensor) -> Tensor:
        """Put a column (B, m) into a free ``slot`` (B, 1), and return its new direction. A dependent one stays out."""
        overlaps = Dense(self.basis.conj())(column)
        rest = column - Dense(self.basis.mT)(overlaps)
        novelty = energy(rest)
        independent = novelty > attainable(0, column) * energy(column)
        scale = novelty.rsqrt().where(independent, 0)
        direction = rest * scale
        weights = -Dense(self.inverse)(overlaps).scatter_(1, slot, -1) * scale
        self.places.scatter_add_(1, slot, place * independent)
        self.used.scatter_add_(1, slot, independent)
        self.basis.scatter_add_(1, slot[..., None].expand(-1, 1, column.shape[1]), direction[:, None])
        self.inverse.scatter_add_(2, slot[:, None].expand(-1, weights.shape[1], 1), weights[..., None])
        return direction

    def without(self, leaving: Tensor) -> "Selection":
        """Free the slot that ``leaving`` (B, k) marks, if any. A reflection gathers there what it alone added."""
        row = (self.inverse * leaving[..., None]).sum(1)
        phases = row.sgn().where(row != 0, 1)
        mirror = row + leaving * phases * energy(row).sqrt()
        mirror = mirror * (2 / floored(energy(mirror))).sqrt().where(leaving.any(1, keepdim=True), 0)
        basis = self.basis - mirror[..., None] * (mirror.conj()[:, None] @ self.basis)
        inverse = self.inverse - (self.inverse @ mirror.conj()[..., None]) * mirror[:, None]
        return Selection(self.places, self.used, basis, inverse).keeping(~leaving)

    def keeping(self, kept: Tensor) -> "Selection":
        """Free the other slots. They must be the last that were filled."""
        inverse = self.inverse * (kept[..., None] & kept[:, None])
        return Selection(self.places * kept, self.used & kept, self.basis * kept[..., None], inverse)

    def values(self, b: Tensor) -> Tensor:
        """The least-squares fit, (B, k)."""
        return Dense(self.inverse)(Dense(self.basis.conj())(b))


class _State(NamedTuple):
    selection: Selection
    residual: Tensor
    novelties: Tensor  # ‖Πaⱼ‖²
    gains: Tensor  # (B, k): what each column explained when it came
    squares: Tensor  # (B, k + 1): the squared residual before the first column, and after each


def forward_selection(problem: Problem, criterion: DescriptionLength, bound: Tensor, nonnegative: bool) -> Tensor:
    """The fit z with the shortest description on the way, less the columns that later ones made needless."""
    single = problem.to(torch.float32).A  # it only has to pick the next column, and takes most of the time
    problem = problem._replace(A=Dense(problem.matrix().mT.contiguous().mT))  # so that a column is quick to copy
    b = problem.b
    most = min(criterion.most, *problem.A.shape)
    z = b.new_zeros(problem.unit.shape)
    rows = torch.arange(len(b), device=b.device)
    squares = energy(b) + problem.leftover
    state = _State(Selection.empty(b), b, torch.ones_like(z, dtype=torch.float32), squares[:, :0], squares)
    shortest = criterion.length(squares, 0 * squares, state.gains[:, None], bound)
    count = torch.zeros_like(shortest, dtype=torch.int64)
    for start in range(0, most, _PERIOD):
        stop = min(start + _PERIOD, most)
        state = _grown(problem, single, state, range(start, stop), nonnegative)
        slots = torch.arange(stop, device=b.device)
        counts = slots[start:] + 1
        gains = state.gains[:, None] * (slots < counts[:, None])
        length, best = criterion.length(state.squares[:, start + 1 :], counts.to(bound.dtype), gains, bound).min(
            1, True
        )
        count = counts[best].where(length < shortest, count)
        shortest = length.minimum(shortest)
        # While much is unexplained, the description may lengthen for a while before it drops.
        done = (stop - count >= _PATIENCE + (most * state.squares.gather(1, count).sqrt()).floor()) | (stop == most)
        if len(finished := done.nonzero()[:, 0]):
            selection = take(state.selection, finished, len(rows)).keeping(slots < count[finished])
            z[rows[finished]] = _pruned(problem.select(finished), selection, criterion, bound[finished], nonnegative)
            if len(finished) == len(rows):
                break
            going = (~done).nonzero()[:, 0]
            state, single, shortest, count, bound, rows = take(
                (state, single, shortest, count, bound, rows), going, len(rows)
            )
            problem = problem.select(going)
    return z


def _grown(problem: Problem, single: Operator, state: _State, slots: range, nonnegative: bool) -> _State:
    """With a column in each of the ``slots``. ``single`` is A in single precision."""
    selection = state.selection.resized(slots.stop)
    residual, novelties, gains, squares = state[1:]
    dtype = torch.complex64 if residual.is_complex() else torch.float32
    correlations = single.adjoint(residual.to(dtype))  # afresh, since the residual may have fallen below their rounding
    for slot in slots:
        place = squared(correlations.clamp_min(0) if nonnegative else correlations).div_(novelties).max(1, True).indices
        direction = selection.add(torch.full_like(place, slot), place, problem.columns(place)[..., 0])
        projection = (direction.conj() * residual).sum(1, keepdim=True)
        residual = residual.addcmul(direction, projection, value=-1)
        overlaps = single.adjoint(direction.to(dtype))
        correlations.addcmul_(overlaps, projection.to(dtype), value=-1)
        overlaps = overlaps.abs() if overlaps.is_complex() else overlaps
        novelties.addcmul_(overlaps, overlaps, value=-1).clamp_min_(attainable(0, novelties))
        novelties.scatter_(1, place, math.inf)  # which keeps a column from being chosen again
        gains = torch.cat([gains, squared(projection)], 1)
        squares = torch.cat([squares, energy(residual) + problem.leftover], 1)
    return _State(selection, residual, novelties, gains, squares)


def _pruned(
    problem: Problem, selection: Selection, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    """Drop the entry that explains least, if it has the wrong sign or the description gets shorter; and so on."""
    values = selection.values(problem.b)
    z = problem.b.new_zeros(problem.unit.shape).scatter_add_(1, selection.places, values)
    signed = values if nonnegative else values.abs()
    scores = (signed * floored(energy(selection.inverse)[..., 0]).rsqrt()).where(selection.used, math.inf)
    weakest, slot = scores.min(1, keepdim=True)
    leaving = torch.zeros_like(selection.used).scatter_(1, slot, True)
    count = selection.used.sum(1, keepdim=True).to(bound.dtype)
    squared_residual = problem.squared_residual(z)
    gains = squared(scores).where(selection.used, 0)[:, None]
    length = criterion.length(squared_residual, count, gains, bound)
    without = criterion.length(squared_residual + squared(weakest), count - 1, gains * ~leaving[:, None], bound)
    if len(rows := ((count > 0) & ((without < length) | (weakest < 0))).nonzero()[:, 0]):
        smaller = take(selection, rows, len(z)).without(leaving[rows])
        z[rows] = _pruned(problem.select(rows), smaller, criterion, bound[rows], nonnegative)
    return z
