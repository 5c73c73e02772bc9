"""A batch of problems in units where every column of A, and every b, has norm 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner, peak, squared
from ...operators._base import Composition, Diagonal, Operator
from ...operators._matrices import Dense

_NEGLIGIBLE = 1e-2  # in the rounding error of a unit column


class Problem(NamedTuple):
    """The unknown is z, and the caller's x is z · unit. Objectives are the caller's divided by size²."""

    A: Operator
    b: Tensor  # (B, m)
    unit: Tensor  # (B, n); 0 for a zero column
    size: Tensor  # (B, 1): the caller's ‖b‖
    rows: int  # the number of measurements, which a compressed tall problem no longer shows
    leftover: Tensor  # (B, 1): the squared residual that compression has set aside
    factored: bool = False  # whether A is a matrix small enough to factorise, and not only to multiply with
    masked: Tensor | None = None  # (B, 1): rows that are zero, where problems with different masks stay together

    def select(self, index: Tensor) -> "Problem":
        parts = {name: getattr(self, name)[index] for name in ("b", "unit", "size", "leftover")}
        masked = None if self.masked is None else self.masked[index]
        return self._replace(A=self.A.select_problems(index), masked=masked, **parts)

    def measurements(self) -> Tensor:
        """The rows that count in each problem, (B, 1)."""
        return torch.full_like(self.size, self.rows) - (0 if self.masked is None else self.masked)

    def matrix(self) -> Tensor:
        return self.A.form_matrix(self.b)

    def columns(self, index: Tensor) -> Tensor:
        """For each problem its own choice of columns: (B, k) -> (B, m, k)."""
        columns = self.matrix().mT
        if columns.ndim == 2:
            return columns.index_select(0, index.flatten()).unflatten(0, index.shape).mT
        return columns[torch.arange(len(index), device=index.device)[:, None], index].mT

    def footprint(self) -> int:
        """The values in the largest temporary of a ridge, for each problem."""
        return self.A.shape[1] * (self.A.shape[0] if self.factored else 1)

    def to(self, precision: torch.dtype) -> "Problem":
        """As a dense problem in another precision."""
        dtype = torch.promote_types(precision, torch.complex64) if self.b.is_complex() else precision
        reals = {name: getattr(self, name).to(precision) for name in ("unit", "size", "leftover")}
        return self._replace(A=Dense(self.matrix().to(dtype)), b=self.b.to(dtype), factored=True, **reals)

    def compressed(self) -> "Problem":
        """A tall dense problem as a square one with the same objective."""
        if self.A.shape[0] <= self.A.shape[1]:
            return self
        basis, triangle = torch.linalg.qr(self.matrix())
        b = Dense(basis).adjoint(self.b)
        return self._replace(A=Dense(triangle), b=b, leftover=energy(self.b - Dense(basis)(b)))

    def squared_norm(self, z: Tensor) -> Tensor:
        """The caller's ‖x‖² up to a factor for each problem, which keeps it in range."""
        return self.total_variance(squared(z))

    def total_variance(self, variances: Tensor) -> Tensor:
        """The sum of the variances of z's entries, in the units of :meth:`squared_norm`."""
        return inner(variances, self.norm_weights())

    def norm_weights(self) -> Tensor:
        """What each |zᵢ|² counts in :meth:`squared_norm`, (B, n)."""
        return (self.unit / floored(peak(self.unit, (-1,)))).square_()

    def squared_residual(self, z: Tensor) -> Tensor:
        return energy(self.A(z) - self.b) + self.leftover

    def correlation(self, z: Tensor) -> Tensor:
        """Aᴴ(b − Az)."""
        return self.A.adjoint(self.b - self.A(z))

    def largest_correlation(self, z: Tensor) -> Tensor:
        """Where a continuation from z starts: no higher threshold lets a new entry in."""
        return peak(self.correlation(z).abs(), (-1,))


def with_unit_columns(A: Operator, like: Tensor, *, dense: bool, negligible: float = 0.0) -> tuple[Operator, Tensor]:
    """The rescaled operator, and the factor that each column got. That is 0 for a norm up to ``negligible``."""
    if dense or isinstance(A, Dense):
        A = Dense(A.form_matrix(like))
    norms = A.compute_column_norms(like)
    factors = torch.where(norms > max(negligible, torch.finfo(norms.dtype).tiny), norms.reciprocal(), 0)
    if isinstance(A, Dense):
        entries = A.entries * factors.unsqueeze(-2)
        # The far tails of a kernel add nothing, and their products are denormal, which is many times slower.
        return Dense(entries.masked_fill_(entries.abs() < _NEGLIGIBLE * torch.finfo(norms.dtype).eps, 0)), factors
    return Composition(A, Diagonal(factors)), factors
