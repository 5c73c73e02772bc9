"""Check the caller's A and b, and bring them to one dtype, one device and a batch axis."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_finite, to_tensor
from ..._inverse._reading import check_devices, in_common_dtype, read_right_side
from ...measures._magnitudes import as_float
from ...operators._base import OnReals, Operator, interleaved
from ...operators._convert import convert
from ...operators._external import is_physics, read_physics


class Inputs(NamedTuple):
    A: Operator
    b: Tensor  # (B, m)
    b_shape: tuple[int, ...]  # as the caller gave it
    x_shape: tuple[int, ...]  # as the caller expects it back
    in_columns: bool  # whether the caller's problems run along the last axis
    weights: Tensor | None = None  # (B, m): the rows count times these, and those of weight 0 not at all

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
        x0, n = to_tensor("x0", x0, self.b.device).detach(), self.A.shape[1]
        if x0.shape not in (self.x_shape, (n,)):
            raise ValueError(f"x0 must have shape {self.x_shape}, got {tuple(x0.shape)}")
        if x0.is_complex() and not self.b.is_complex():
            raise ValueError(f"x0 must be real in a real problem, got {x0.dtype}")
        check_devices(x0=x0, b=self.b)
        check_finite(x0=x0)
        return (x0.t() if self.in_columns else x0).to(self.b.dtype).reshape(-1, n).expand(len(self.b), n)


def check_levels(name: str, value: Any) -> Tensor:
    """A finite number ≥ 0, or a vector of them."""
    values = to_tensor(name, value).detach()
    if values.ndim > 1 or values.is_complex() or not bool((values.isfinite() & (values >= 0)).all()):
        raise ValueError(f"{name} must be a finite number ≥ 0, or a vector of them, got {value!r}")
    return values


def read_inputs(A: Any, b: Any, *, real: bool) -> Inputs:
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
    if real and b.is_complex():
        operator, b, kept = OnReals(operator), interleaved(b), None if kept is None else kept.repeat_interleave(2, 1)
    return inputs._replace(A=operator, b=as_float(b), weights=kept)


def _read_operator(A: Any, b: Tensor) -> Inputs:
    if isinstance(A, Operator) and b.ndim > 2:  # images, as a convolution or a finite difference gives them
        sized = A._sized(b.shape[-A._ndim :])
        if (axes := len(sized._output_size)) and b.shape[-axes:] == sized._output_size:
            return Inputs(sized, b.reshape(-1, sized.shape[0]), b.shape, (*b.shape[:-axes], *sized._size), False)
    if b.ndim not in (1, 2):
        raise ValueError(f"b must have shape (m,), (B, m) or (m, B), got {tuple(b.shape)}")
    try:
        operator = convert(A, b=as_float(b))
    except (ValueError, RuntimeError, IndexError):  # functions state no shape, and fail on a vector of the wrong length
        if b.ndim == 1:
            raise
        operator = convert(A, b=as_float(b.T))
    m, n = operator.shape
    if operator._batch is not None and b.shape == (m,):
        b = b.expand(operator._batch, m)
    if b.shape[-1] == m and operator._batch in (None, len(b)):
        return Inputs(operator, torch.atleast_2d(b), b.shape, (*b.shape[:-1], n), False)
    if len(b) == m and operator._batch is None:
        return Inputs(operator, b.T.contiguous(), b.shape, (n, b.shape[1]), True)
    wanted = f"({m},), (B, {m}) or ({m}, B)" if operator._batch is None else f"({m},) or ({operator._batch}, {m})"
    raise ValueError(f"b must have shape {wanted} to match A of shape {(m, n)}, got {tuple(b.shape)}")


def _read_physics(physics: Any, b: Any) -> Inputs:
    operator, rows = read_physics(physics, b)
    return Inputs(operator, rows, b.shape if isinstance(b, Tensor) else rows.shape, operator.x_shape, False)
