"""The steps of reading A and the measurements that do not depend on their layout."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils._checks import check_finite, to_tensor
from .._utils._numerics import as_constant, widest
from ..measures._magnitudes import as_float
from ..operators._base import Operator
from ..operators._matrices import Dense, Sparse


def values_and_mask(name: str, data: Any, device: torch.device | None = None) -> tuple[Tensor, Tensor | None]:
    """The values as a tensor and, for a masked array or tensor, where they are masked."""
    if isinstance(data, torch.masked.MaskedTensor):
        return data.get_data(), ~data.get_mask()
    if getattr(data, "layout", torch.strided) != torch.strided or hasattr(data, "tocoo"):
        raise TypeError(f"{name} must be dense, got a sparse array")
    if isinstance(data, Tensor):
        return data, None
    array = np.ma.asanyarray(data) if isinstance(data, list | tuple) else data  # a list may hold masked rows
    masked = to_tensor("mask", np.ma.getmaskarray(array), device) if np.ma.is_masked(array) else None
    return to_tensor(name, array, device), masked


def read_right_side(A: Any, name: str, data: Any) -> tuple[Tensor, Tensor | None]:
    """The measurements on A's device, with zeros under their mask and, if they have one, where they are not masked."""
    values, masked = values_and_mask(name, data, A.device if isinstance(A, Tensor) else None)
    if isinstance(A, Tensor):
        check_devices(**{"A": A, name: values})
    return (as_constant(values), None) if masked is None else (values.detach().masked_fill(masked, 0), ~masked)


def check_devices(**tensors: Tensor) -> None:
    if len({tensor.device for tensor in tensors.values()}) > 1:
        found = " and ".join(f"{name} on {tensor.device}" for name, tensor in tensors.items())
        raise ValueError(f"{' and '.join(tensors)} must be on one device, got {found}")


def in_common_dtype(A: Operator, name: str, rows: Tensor) -> tuple[Operator, Tensor]:
    """A and the measurements (..., B, m) in one dtype and on one device, after a check that both are finite."""
    if isinstance(A, Dense | Sparse):
        check_finite(**{"A": A.entries.to(rows.device), name: rows})
        rows = rows.to(torch.promote_types(A.entries.dtype, rows.dtype))
        rows = as_float(rows) if rows.is_floating_point() or rows.is_complex() else rows.to(widest(rows.device))
    elif rows.numel():  # only a product can tell whether the map is complex, and finite
        rows = as_float(rows)
        back = A.cast_like(rows).adjoint(rows if A.problem_count else rows[..., :1, :])
        check_finite(**{name: rows, "A": back})
        rows = rows.to(torch.promote_types(back.dtype, rows.dtype))
    return A.cast_like(rows), rows
