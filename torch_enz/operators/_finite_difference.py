"""Differences between neighbouring pixels."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_choice, to_tensor
from .._numerics import in_func_transform
from ..measures._magnitudes import as_float
from ._base import OnImages, Operator

# (rows, columns) to the neighbour.
_AXIAL = ((0, 1), (1, 0))
_DIAGONAL = ((1, 1), (1, -1))


class FiniteDifference(nn.Module, Operator):
    """Forward differences, (..., H, W) -> (..., 2, H, W): first x[i, j+1] − x[i, j], then x[i+1, j] − x[i, j].

    Args:
        boundary: ``"periodic"`` wraps around; ``"neumann"`` gives 0 where the neighbour is outside.
        diagonals: Append x[i+1, j+1] − x[i, j] and x[i+1, j−1] − x[i, j], for four directions.
        shape: The image's, for use as an operator on flattened images. By default it is read from the measurements or
            from the operator beside it, and failing that the image is taken to be square.

    Example:
        >>> te.FiniteDifference("neumann")(torch.tensor([[1.0, 3.0, 6.0]]))[0]
        tensor([[2., 3., 0.]])
    """

    def __init__(
        self, boundary: str = "periodic", *, diagonals: bool = False, shape: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.image_shape = None if shape is None else tuple(shape)
        check_choice("boundary", boundary, ("periodic", "neumann"))
        self.boundary = boundary
        self._offsets = _AXIAL + _DIAGONAL if diagonals else _AXIAL
        if self.image_shape is not None:
            self.shape = (len(self._offsets) * math.prod(self.image_shape), math.prod(self.image_shape))

    def forward(self, image: Tensor) -> Tensor:
        image = _signed("image", image)
        if image.ndim < 2:
            raise ValueError(f"image must have shape (..., H, W), got {tuple(image.shape)}")
        differences = image.new_zeros(*image.shape[:-2], len(self._offsets), *image.shape[-2:])
        for difference, here, there in self._stencil(image.shape):
            if torch.is_grad_enabled() or in_func_transform():
                differences[difference] = image[there] - image[here]
            else:  # saves the denoiser a pass over memory
                torch.sub(image[there], image[here], out=differences[difference])
        return differences

    def adjoint(self, differences: Tensor) -> Tensor:
        """The exact transpose, a negative divergence: (..., 2, H, W) -> (..., H, W)."""
        differences = _signed("differences", differences)
        if differences.ndim < 3 or differences.shape[-3] != len(self._offsets):
            wanted = f"(..., {len(self._offsets)}, H, W)"
            raise ValueError(f"differences must have shape {wanted}, got {tuple(differences.shape)}")
        image = differences.new_zeros(*differences.shape[:-3], *differences.shape[-2:])
        for difference, here, there in self._stencil(image.shape):
            image[there].add_(differences[difference])
            image[here].sub_(differences[difference])
        return image

    def _sized(
        self, image: Sequence[int] | None = None, *, fallback: Sequence[int] = (), m: int = 0, n: int = 0
    ) -> Operator:
        if size := image or self.image_shape or fallback:
            return _Flattened(self, size)
        n = n or m // len(self._offsets)
        if not n or math.isqrt(n) ** 2 != n:
            raise ValueError("FiniteDifference cannot tell the image's shape here: give it shape=(H, W)")
        return _Flattened(self, (math.isqrt(n),) * 2)

    def _stencil(self, shape: torch.Size) -> Iterator[tuple[Any, Any, Any]]:
        """Indices of blocks of differences, of their pixels and of those pixels' neighbours."""
        for direction, (down, right) in enumerate(self._offsets):
            for rows, next_rows in self._spans(shape[-2], down):
                for columns, next_columns in self._spans(shape[-1], right):
                    yield (
                        (..., direction, rows, columns),
                        (..., rows, columns),
                        (..., next_rows, next_columns),
                    )

    def _spans(self, length: int, shift: int) -> list[tuple[slice, slice]]:
        if shift == 0:
            return [(slice(0, length), slice(0, length))]
        spans = [(slice(0, length - 1), slice(1, length))]
        if self.boundary == "periodic":
            spans.append((slice(length - 1, length), slice(0, 1)))
        return spans if shift > 0 else [(there, here) for here, there in spans]

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}, diagonals={len(self._offsets) == 4}"


class _Flattened(OnImages):
    """The differences of images of one shape, as an operator."""

    def __init__(self, difference: FiniteDifference, size: Sequence[int]) -> None:
        super().__init__(size)
        if len(self._size) < 2:
            raise ValueError(f"FiniteDifference acts on images (..., H, W), got shape {self._size}")
        self.difference = difference
        self._output_size = (*self._size[:-2], len(difference._offsets), *self._size[-2:])
        self.shape = (len(difference._offsets) * self._length, self._length)

    def forward(self, x: Tensor) -> Tensor:
        return self.difference(self._as_image(x)).flatten(-len(self._output_size))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.difference.adjoint(y.reshape(*y.shape[:-1], *self._output_size)).flatten(-len(self._size))

    def __repr__(self) -> str:
        return repr(self.difference)


def _signed(name: str, x: Tensor) -> Tensor:
    """Unsigned differences would wrap around."""
    x = to_tensor(name, x)
    return x if x.is_floating_point() else as_float(x)
