"""Complex maps as maps of real vectors.

That serves a real x under a complex A. It is also the only form in which a map has a matrix if it is linear over the
reals alone, as a real FFT is, or the real part of a complex product.
"""

from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from ..measures._magnitudes import norm
from ._base import Operator, seeded_normal

_NOT_LINEAR = 1e-2  # ‖A(ix) − iAx‖ / ‖Ax‖, which is either a rounding error or near 1


class Unknowns(Enum):
    REAL = auto()  # the map takes real vectors
    REAL_AS_COMPLEX = auto()  # it takes complex ones, and x is real
    PARTS = auto()  # it takes complex ones, and the real and the imaginary part of each entry are two unknowns


class RealForm(Operator):
    """With ``complex_rows``, each measurement becomes two real ones."""

    def __init__(self, inner: Operator, unknowns: Unknowns, complex_rows: bool) -> None:
        self.inner = inner
        self.unknowns = unknowns
        self.complex_rows = complex_rows
        self.shape = (inner.shape[0] * (1 + complex_rows), inner.shape[1] * (1 + (unknowns is Unknowns.PARTS)))
        self.problem_count = inner.problem_count

    def forward(self, x: Tensor) -> Tensor:
        if self.unknowns is not Unknowns.REAL:
            x = deinterleaved(x) if self.unknowns is Unknowns.PARTS else x + 0j
        return interleaved(self.inner(x)) if self.complex_rows else self.inner(x).real

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.inner.adjoint(deinterleaved(y) if self.complex_rows else y)
        return interleaved(x) if self.unknowns is Unknowns.PARTS else x.real

    def select_problems(self, index: Tensor) -> Operator:
        return RealForm(self.inner.select_problems(index), self.unknowns, self.complex_rows)


class OnReals(RealForm):
    """A map that is linear over the complex numbers, restricted to real vectors. Its columns keep their norms."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner, Unknowns.REAL_AS_COMPLEX, complex_rows=True)

    def select_problems(self, index: Tensor) -> Operator:
        return OnReals(self.inner.select_problems(index))

    def compute_column_norms(self, like: Tensor) -> Tensor:
        return self.inner.compute_column_norms(like[..., :0] + 0j)


class JoinedParts(Operator):
    """A real map of the parts, made to take complex vectors again, for methods that use only real inner products."""

    def __init__(self, inner: Operator) -> None:
        self.inner = inner
        self.shape = (inner.shape[0], inner.shape[1] // 2)
        self.problem_count = inner.problem_count

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(interleaved(x)) + 0j

    def adjoint(self, y: Tensor) -> Tensor:
        return deinterleaved(self.inner.adjoint(y.real))

    def select_problems(self, index: Tensor) -> Operator:
        return JoinedParts(self.inner.select_problems(index))

    def compute_column_norms(self, like: Tensor) -> Tensor:
        return deinterleaved(self.inner.compute_column_norms(like.real)).abs() / 2**0.5

    def form_matrix(self, like: Tensor) -> Tensor:
        raise ValueError("A is linear over the reals only, and has no complex matrix: give the solver needs_matrix")


class Fields(NamedTuple):
    """Which sides of a map are complex."""

    columns: bool
    rows: bool


def real_linear_fields(A: Operator, b: Tensor) -> Fields | None:
    """``None`` if A is linear over the field that it works in. A is only given vectors of a kind that it has returned.

    A wrapper may return real values in a complex dtype, so the values decide.
    """
    x = A.adjoint(seeded_normal((A.problem_count or 1, A.shape[0]), b))
    columns = _has_imaginary_part(x) if b.is_complex() else x.is_complex()
    y = A(x if columns else x.real)
    if columns and bool((norm(A(1j * x) - 1j * y) <= _NOT_LINEAR * norm(y)).all()):
        return None
    rows = b.is_complex() or _has_imaginary_part(y)
    return Fields(columns, rows) if columns or rows else None


def _has_imaginary_part(x: Tensor) -> bool:
    return x.is_complex() and bool(x.imag.any())


def interleaved(y: Tensor) -> Tensor:
    return torch.view_as_real(y.resolve_conj() if y.is_complex() else y + 0j).flatten(-2)


def deinterleaved(y: Tensor) -> Tensor:
    return torch.complex(y[..., 0::2], y[..., 1::2])
