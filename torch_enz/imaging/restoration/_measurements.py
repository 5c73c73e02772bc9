"""From the caller's A and y to a real map of planes (..., B, C, H, W)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._inverse._reading import in_common_dtype, read_right_side
from ..._utils._checks import check_count
from ...measures._magnitudes import as_float
from ...operators._base import Operator, pixel_axes
from ...operators._convert import convert
from ...operators._external import VectorFunction, is_physics, read_physics
from ...operators._real_form import deinterleaved, interleaved
from ...operators._transforms import Subsampled
from .._arrays import floating_copy


@dataclass(frozen=True)
class Measurements:
    A: Operator
    y: Tensor  # (K, B, m), where A measures each of K channels alone
    kept: Tensor | None  # likewise: false under the caller's mask
    size: tuple[int, ...]  # of what A takes: (H, W), (C, H, W) or (H, W, C)
    channels_last: bool
    complex_image: bool

    @property
    def values(self) -> Tensor:
        """y as real numbers, (B, M)."""
        return self._real_rows(self.y)

    @property
    def parts(self) -> int:
        """The real numbers in one measurement."""
        return 1 + self.y.is_complex()

    def forward(self, planes: Tensor) -> Tensor:
        """(..., B, C, H, W) -> (..., B, M)."""
        vectors = self.images(planes).flatten(-len(self.size))
        return self._real_rows(self.A(vectors.to(self.y.dtype)))

    def adjoint(self, rows: Tensor) -> Tensor:
        rows = deinterleaved(rows) if self.y.is_complex() else rows
        rows = rows.unflatten(-1, (len(self.y), -1)).transpose(-3, -2)
        images = self.A.adjoint(rows if self.kept is None else rows * self.kept).unflatten(-1, self.size)
        if len(self.size) == 2:
            planes = images.transpose(-4, -3)
        else:
            planes = (images.movedim(-1, -3) if self.channels_last else images).squeeze(-5)
        return torch.cat([planes.real, planes.imag], -3) if self.complex_image else planes.real

    def images(self, planes: Tensor) -> Tensor:
        """(..., B, C, H, W) -> (..., K, B, *size)."""
        planes = torch.complex(*planes.chunk(2, -3)) if self.complex_image else planes
        if len(self.size) == 2:
            return planes.transpose(-4, -3)
        return (planes.movedim(-3, -1) if self.channels_last else planes).unsqueeze(-5)

    def _real_rows(self, y: Tensor) -> Tensor:
        rows = (y if self.kept is None else y * self.kept).transpose(-3, -2).flatten(-2)
        return interleaved(rows) if rows.is_complex() else rows


def read_measurements(
    A: Any, y: Any, shape: Sequence[int] | None, channel_axis: int | None, real: bool
) -> tuple[Measurements, tuple[int, ...]]:
    """Also the leading axes of y that are a batch."""
    if is_physics(A):
        return _from_physics(A, y, shape, channel_axis, real)
    values, kept = read_right_side(A, "y", y)
    values = as_float(values if values.is_floating_point() or values.is_complex() else floating_copy(values))
    operator = _as_operator(A, shape, values)
    size = _image_size(operator, shape)
    apart = channel_axis is not None and len(size) == 2
    if apart:
        check_count("channel_axis", channel_axis, least=-values.ndim, most=values.ndim - 1)

    def as_rows(t: Tensor) -> Tensor:
        return _flat(
            t.movedim(channel_axis, 0) if apart and channel_axis is not None else t[None], operator, values.shape
        )

    rows = as_rows(values)
    batch = tuple(rows.shape[1:-1])
    if operator.problem_count not in (None, math.prod(batch)):
        raise ValueError(
            f"A holds {operator.problem_count} maps, so y must have a batch of that length, got shape"
            f" {tuple(values.shape)}"
        )
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    kept = None if kept is None else as_rows(kept).reshape(rows.shape)
    last = len(size) == 3 and (
        pixel_axes(size)[0] == -3 if channel_axis is None else channel_axis in (-1, 2 + len(batch))
    )
    operator = operator._with_margins()
    return _checked(operator, rows, kept, operator._size if len(operator._size) > 1 else size, last, real), batch


def _from_physics(
    A: Any, y: Any, shape: Sequence[int] | None, channel_axis: int | None, real: bool
) -> tuple[Measurements, tuple[int, ...]]:
    if channel_axis not in (None, 1, -3):
        raise ValueError(f"a deepinv physics has its channels on axis 1, got channel_axis={channel_axis}: leave it out")
    operator, rows = read_physics(A, y)
    size = tuple(operator.x_shape[1:])
    batch = (len(rows),)
    if len(size) != 3:
        raise ValueError(f"the physics must act on images (B, C, H, W), got {tuple(operator.x_shape)}")
    if shape is not None and tuple(shape) != size[-len(shape) :] and tuple(shape) != (*batch, *size):
        raise ValueError(f"shape is {tuple(shape)}, but the physics acts on images of {size}: leave shape out")
    return _checked(operator, rows[None], None, size, False, real), batch


def _as_operator(A: Any, shape: Sequence[int] | None, y: Tensor) -> Operator:
    if isinstance(A, Operator):
        return A._sized(shape, fallback=y.shape[-max(A._ndim, 2) :])
    if isinstance(A, tuple | list) and len(A) == 2 and all(map(callable, A)):
        if shape is None:
            raise ValueError("A does not state the image's shape: pass shape=(H, W)")
        probe = VectorFunction(A[0])(y.new_zeros(math.prod(shape)))
        return convert(A, (probe.shape[-1], math.prod(shape)))
    return convert(A)


def _image_size(operator: Operator, shape: Sequence[int] | None) -> tuple[int, ...]:
    size = operator._size if shape is None else tuple(check_count("shape", side) for side in shape)
    if shape is None and len(size) < 2:
        raise ValueError("A does not state the image's shape: pass shape=(H, W)")
    pixel_axes(size)
    if math.prod(size) != operator.shape[1] or (len(operator._size) > 1 and size != operator._size):
        takes = f"images of {operator._size}" if len(operator._size) > 1 else f"{operator.shape[1]} values"
        raise ValueError(f"shape is {size}, but A takes {takes}: change shape to match")
    return size


def _flat(y: Tensor, operator: Operator, given: torch.Size) -> Tensor:
    """(K, ..., m), from measurements of any shape, or from the whole array that a mask picks them out of."""
    m = operator.shape[0]
    size = operator._size
    if isinstance(operator, Subsampled) and y.shape[1:][-len(size) :] == size:
        return operator._sample(y)
    for start in reversed(range(1, y.ndim)):
        if math.prod(y.shape[start:]) == m:
            if y.shape[start:] != size and len(y.shape[start:]) > 1 and sorted(y.shape[start:]) == sorted(size):
                break
            return y.flatten(start)
    hint = "; for colour, pass channel_axis=-1" if len(given) > 1 and given[-1] <= 4 else ""
    wanted = f"A's {m} measurements" + (f", of images of {size}" if size else "")
    raise ValueError(f"the last axes of y must hold {wanted}, got shape {tuple(given)}{hint}")


def _checked(
    operator: Operator, y: Tensor, kept: Tensor | None, size: tuple[int, ...], last: bool, real: bool
) -> Measurements:
    if not y.numel():
        raise ValueError("y must have at least one measurement, and has none")
    operator, y = in_common_dtype(operator, "y", y)
    return Measurements(operator, y, kept, size, last, y.is_complex() and not real)
