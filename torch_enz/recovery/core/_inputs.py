"""Check the caller's A and b, and bring them to one dtype, one device and a batch axis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import check_finite, to_tensor
from ..._numerics import widest
from ...measures._magnitudes import as_float
from ...operators._base import OnReals, Operator, interleaved
from ...operators._convert import convert
from ...operators._external import Physics, is_physics
from ...operators._matrices import Dense, Sparse


class Inputs(NamedTuple):
    A: Operator
    b: Tensor  # (B, m)
    x_shape: tuple[int, ...]  # as the caller expects it back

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
        _check_devices(x0=x0, b=self.b)
        check_finite(x0=x0)
        return x0.to(self.b.dtype).reshape(-1, n).expand(len(self.b), n)


def check_levels(name: str, value: Any) -> Tensor:
    """A finite number ≥ 0, or a vector of them."""
    values = to_tensor(name, value).detach()
    if values.ndim > 1 or values.is_complex() or not bool((values.isfinite() & (values >= 0)).all()):
        raise ValueError(f"{name} must be a finite number ≥ 0, or a vector of them, got {value!r}")
    return values


def read_inputs(A: Any, b: Any, *, real: bool) -> Inputs:
    b = to_tensor("b", b, A.device if isinstance(A, Tensor) else None).detach()
    if isinstance(A, Tensor):
        _check_devices(A=A, b=b)
    operator, b, x_shape = _read_physics(A, as_float(b)) if is_physics(A) else _read_operator(A, b)
    if 0 in operator.shape:
        raise ValueError(f"A must have at least one row and one column, got shape {operator.shape}")

    if isinstance(operator, Dense | Sparse):
        check_finite(A=operator.entries.to(b.device), b=b)
        b = b.to(torch.promote_types(operator.entries.dtype, b.dtype))
        b = as_float(b) if b.is_floating_point() or b.is_complex() else b.to(widest(b.device))
    elif len(b):  # only a product can tell whether the map is complex, and finite
        b = as_float(b)
        back = operator._for(b).adjoint(b if operator._batch else b[:1])
        check_finite(b=b, A=back)
        b = b.to(torch.promote_types(back.dtype, b.dtype))
    operator = operator._for(b)
    if real and b.is_complex():
        return Inputs(OnReals(operator), interleaved(b), x_shape)
    return Inputs(operator, as_float(b), x_shape)


def _read_operator(A: Any, b: Tensor) -> tuple[Operator, Tensor, tuple[int, ...]]:
    if b.ndim not in (1, 2):
        raise ValueError(f"b must have shape (m,) or (B, m), got {tuple(b.shape)}")
    operator = convert(A, b=as_float(b))
    m, n = operator.shape
    if operator._batch is not None and b.shape == (m,):
        b = b.expand(operator._batch, m)
    if b.shape[-1] != m or operator._batch not in (None, len(b)):
        wanted = f"({m},) or ({operator._batch or 'B'}, {m})"
        raise ValueError(f"b must have shape {wanted} to match A of shape {(m, n)}, got {tuple(b.shape)}")
    return operator, torch.atleast_2d(b), (*b.shape[:-1], n)


def _read_physics(physics: Any, b: Tensor) -> tuple[Operator, Tensor, tuple[int, ...]]:
    x_shape = physics.A_adjoint(b).shape
    return Physics(physics, x_shape, b.shape, torch.arange(len(b), device=b.device)), b.flatten(1), x_shape


def _check_devices(**tensors: Tensor) -> None:
    if len({tensor.device for tensor in tensors.values()}) > 1:
        found = " and ".join(f"{name} on {tensor.device}" for name, tensor in tensors.items())
        raise ValueError(f"{' and '.join(tensors)} must be on one device, got {found}")
