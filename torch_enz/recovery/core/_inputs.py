"""Check the caller's A and b, and bring them to one dtype, one device and a batch axis."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._inverse._reading import check_devices, in_common_dtype, read_right_side
from ..._utils._checks import check_finite, to_tensor
from ...measures._magnitudes import as_float
from ...operators._adjoint_check import usable_mismatch
from ...operators._base import Operator
from ...operators._convert import convert, for_images
from ...operators._external import is_physics, read_physics
from ...operators._matrices import Dense, Sparse
from ...operators._real_form import (
    JoinedParts,
    OnReals,
    RealForm,
    Unknowns,
    deinterleaved,
    interleaved,
    real_linear_fields,
)


class Inputs(NamedTuple):
    A: Operator
    b: Tensor  # (B, m)
    b_shape: tuple[int, ...]  # as the caller gave it
    x_shape: tuple[int, ...]  # as the caller expects it back
    in_columns: bool  # whether the caller's problems run along the last axis
    weights: Tensor | None = None  # (B, m): the rows count times these, and those of weight 0 not at all
    row_parts: int = 1  # 2 where each of the caller's measurements has become two real ones
    column_parts: int = 1  # likewise for the unknowns
    adjoint_mismatch: float = 0.0

    def as_vectors(self, unknowns: Tensor) -> Tensor:
        """Each problem's x, (B, n)."""
        return deinterleaved(unknowns) if self.column_parts == 2 else unknowns

    def as_x(self, unknowns: Tensor) -> Tensor:
        return self.as_given(self.as_vectors(unknowns), self.x_shape)

    def as_given(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        return (rows.T.contiguous() if self.in_columns else rows).reshape(shape)

    def per_problem(self, name: str, value: Any) -> Tensor:
        """A number, or one for each problem, as (B, 1)."""
        values = check_levels(name, value).to(self.b.device, self.b.real.dtype)
        if values.numel() not in (1, len(self.b)):
            raise ValueError(f"{name} must be a number or have shape ({len(self.b)},), got {tuple(values.shape)}")
        return values.reshape(-1, 1).expand(len(self.b), 1)

    def start(self, x0: Any) -> Tensor:
        """A starting point, as (B, n)."""
        x0 = to_tensor("x0", x0, self.b.device).detach()
        n = self.A.shape[1] // self.column_parts
        if x0.shape not in (self.x_shape, (n,)):
            raise ValueError(f"x0 must have shape {self.x_shape}, got {tuple(x0.shape)}")
        if x0.is_complex() and not self.b.is_complex() and self.column_parts == 1:
            raise ValueError(f"x0 must be real in a real problem, got {x0.dtype}")
        check_devices(x0=x0, b=self.b)
        check_finite(x0=x0)
        rows = (x0.t() if self.in_columns else x0).reshape(-1, n)
        return (interleaved(rows) if self.column_parts == 2 else rows).to(self.b.dtype).expand(len(self.b), -1)


def check_levels(name: str, value: Any) -> Tensor:
    """A finite number ≥ 0, or a vector of them."""
    values = to_tensor(name, value).detach()
    if values.ndim > 1 or values.is_complex() or not bool((values.isfinite() & (values >= 0)).all()):
        raise ValueError(f"{name} must be a finite number ≥ 0, or a vector of them, got {value!r}")
    return values


def read_inputs(A: Any, b: Any, *, real: bool, split: bool = True, test_adjoint: bool = True) -> Inputs:
    """``split`` lets a complex x become two real unknowns each, where A would have no matrix otherwise."""
    listed = is_physics(A) and not isinstance(b, Tensor | np.ndarray)  # a stacked physics takes a list
    b, kept = (b, None) if listed else read_right_side(A, "b", b)
    inputs = _read_physics(A, b) if is_physics(A) else _read_operator(A, b)
    operator, b = inputs[:2]
    if 0 in operator.shape:
        raise ValueError(f"A must have at least one row and one column, got shape {operator.shape}")

    operator, b = in_common_dtype(operator, "b", b)
    if kept is not None:
        kept = (kept.T if inputs.in_columns else kept).reshape(-1, b.shape[1]).expand(b.shape).to(b.real.dtype)
        if not kept.any(1).all():
            raise ValueError("b must have an entry that is not masked in every problem")
    like = b if inputs.b.is_complex() else b.real
    inputs = inputs._replace(A=operator, b=as_float(b), weights=kept)
    if b.numel() and not isinstance(operator, Dense | Sparse):
        with torch.no_grad():
            fields = real_linear_fields(operator, like)
        if fields:
            unknowns = Unknowns.REAL if not fields.columns else Unknowns.REAL_AS_COMPLEX if real else Unknowns.PARTS
            inputs = _on_real_vectors(inputs, RealForm(operator, unknowns, fields.rows))
        if test_adjoint:
            inputs = inputs._replace(adjoint_mismatch=usable_mismatch(inputs.A, inputs.b))
    if real and inputs.b.is_complex():
        return _on_real_vectors(inputs, OnReals(operator))
    if inputs.column_parts == 2 and not split:
        return inputs._replace(A=JoinedParts(inputs.A), b=inputs.b + 0j, column_parts=1)
    return inputs


def _on_real_vectors(inputs: Inputs, A: RealForm) -> Inputs:
    row_parts, column_parts = (new // old for new, old in zip(A.shape, inputs.A.shape))
    return inputs._replace(
        A=A,
        b=interleaved(inputs.b) if A.complex_rows else inputs.b.real,
        weights=None if inputs.weights is None else inputs.weights.repeat_interleave(row_parts, 1),
        row_parts=row_parts,
        column_parts=column_parts,
    )


def _read_operator(A: Any, b: Tensor) -> Inputs:
    if images := for_images(A, b.shape):
        operator, x_shape = images
        return Inputs(operator, b.reshape(-1, operator.shape[0]), b.shape, x_shape, False)
    if b.ndim not in (1, 2):
        raise ValueError(f"b must have shape (m,), (B, m) or (m, B), got {tuple(b.shape)}")
    try:
        operator = convert(A, b=as_float(b))
    except (ValueError, RuntimeError, IndexError):  # functions state no shape, and fail on a vector of the wrong length
        if b.ndim == 1:
            raise
        operator = convert(A, b=as_float(b.T))
    m, n = operator.shape
    if operator.problem_count is not None and b.shape == (m,):
        b = b.expand(operator.problem_count, m)
    if b.shape[-1] == m and operator.problem_count in (None, len(b)):
        return Inputs(operator, torch.atleast_2d(b), b.shape, (*b.shape[:-1], n), False)
    if len(b) == m and operator.problem_count is None:
        return Inputs(operator, b.T.contiguous(), b.shape, (n, b.shape[1]), True)
    wanted = (
        f"({m},), (B, {m}) or ({m}, B)"
        if operator.problem_count is None
        else f"({m},) or ({operator.problem_count}, {m})"
    )
    raise ValueError(f"b must have shape {wanted} to match A of shape {(m, n)}, got {tuple(b.shape)}")


def _read_physics(physics: Any, b: Any) -> Inputs:
    operator, rows = read_physics(physics, b)
    return Inputs(operator, rows, b.shape if isinstance(b, Tensor) else rows.shape, operator.x_shape, False)
