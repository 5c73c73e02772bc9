"""Differences between neighbouring samples of a signal, an image or a volume."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._utils._checks import check_choice, check_count, to_tensor
from .._utils._numerics import in_func_transform
from ._base import OnImages, Operator

_DIAGONALS = ((1, 1), (1, -1))  # (rows, columns) to the neighbour
_AXIS_NAMES = ("D", "H", "W")


class FiniteDifference(nn.Module, Operator):
    """Forward differences along the last ``ndim`` axes, stacked on a new axis before them, the last axis first.

    An image (..., H, W) gives (..., 2, H, W): first x[i, j+1] − x[i, j], then x[i+1, j] − x[i, j]. A signal (..., N)
    gives (..., 1, N), and a volume (..., D, H, W) gives (..., 3, D, H, W). Pass the result to any penalty for a loss
    term, or pass the module to a solver as an operator.

    Args:
        boundary: ``"periodic"`` wraps around; ``"neumann"`` gives 0 where the neighbour is outside.
        diagonals: Whether to append x[i+1, j+1] − x[i, j] and x[i+1, j−1] − x[i, j]. It is for images only.
        shape: The shape of x, for use as an operator on flattened arrays. By default it is read from the measurements
            or from the operator beside it, and failing that all sides are taken to be equal.
        ndim: The number of axes to take differences along: 1, 2 or 3.

    Raises:
        ValueError: If an argument is out of range, or ``diagonals`` is set and ``ndim`` is not 2.

    Example:
        >>> steps = te.FiniteDifference("neumann", ndim=1)(torch.tensor([1.0, 3.0, 6.0]))
        >>> steps, te.L1Penalty()(steps)
        (tensor([[2., 3., 0.]]), tensor(5.))
    """

    image_shape: tuple[int, ...] | None = None  # also for pickles of the first release

    def __init__(
        self, boundary: str = "periodic", *, diagonals: bool = False, shape: Sequence[int] | None = None, ndim: int = 2
    ) -> None:
        super().__init__()
        check_choice("boundary", boundary, ("periodic", "neumann"))
        self.boundary = boundary
        self._ndim = check_count("ndim", ndim, most=3)
        if diagonals and ndim != 2:
            raise ValueError(f"diagonals=True needs ndim=2, got ndim={ndim}")
        axial = tuple(tuple(int(axis == along) for axis in range(ndim)) for along in reversed(range(ndim)))
        self._offsets = axial + _DIAGONALS if diagonals else axial
        self.image_shape = None if shape is None else (shape,) if isinstance(shape, int) else tuple(shape)
        if self.image_shape is not None:
            self.shape = (len(self._offsets) * math.prod(self.image_shape), math.prod(self.image_shape))

    def forward(self, image: Tensor) -> Tensor:
        """Take the differences.

        Args:
            image: A tensor or an array with at least ``ndim`` axes. If ``shape`` was given, it may be flattened.

        Returns:
            The differences, with the axis of the directions before the last ``ndim``; flattened if ``image`` was.
            Those of integers are exact up to 2⁵³. They come in float32, or in float64 if they do not fit.

        Raises:
            ValueError: If ``image`` has fewer axes.
        """
        image = to_tensor("image", image)
        if self.image_shape is not None:
            flat = _Flattened(self, self.image_shape)
            if _is_flattened(image, flat._size):
                return flat(image)
        return _without_rounding(self._differences, image)

    def adjoint(self, differences: Tensor) -> Tensor:
        """Apply the exact transpose, which is a negative divergence.

        Args:
            differences: A tensor or an array of the shape that :meth:`forward` returns.

        Returns:
            A tensor without the axis of the directions; flattened if ``differences`` was.

        Raises:
            ValueError: If ``differences`` has another shape.
        """
        differences = to_tensor("differences", differences)
        if self.image_shape is not None:
            flat = _Flattened(self, self.image_shape)
            if _is_flattened(differences, flat._output_size):
                return flat.adjoint(differences)
        return _without_rounding(self._transposed, differences)

    def _differences(self, image: Tensor) -> Tensor:
        ndim = self._ndim
        if image.ndim < ndim:
            raise ValueError(f"image must have shape (..., {self._axis_names}), got {tuple(image.shape)}")
        differences = image.new_zeros(*image.shape[:-ndim], len(self._offsets), *image.shape[-ndim:])
        for difference, here, there in self._stencil(image.shape):
            if torch.is_grad_enabled() or in_func_transform():
                differences[difference] = image[there] - image[here]
            else:  # saves the denoiser a pass over memory
                torch.sub(image[there], image[here], out=differences[difference])
        return differences

    def _transposed(self, differences: Tensor) -> Tensor:
        ndim = self._ndim
        if differences.ndim <= ndim or differences.shape[-ndim - 1] != len(self._offsets):
            wanted = f"(..., {len(self._offsets)}, {self._axis_names})"
            raise ValueError(f"differences must have shape {wanted}, got {tuple(differences.shape)}")
        image = differences.new_zeros(*differences.shape[: -ndim - 1], *differences.shape[-ndim:])
        for difference, here, there in self._stencil(image.shape):
            image[there].add_(differences[difference])
            image[here].sub_(differences[difference])
        return image

    @property
    def _axis_names(self) -> str:
        return ", ".join(_AXIS_NAMES[-self._ndim :])

    def _sized(
        self, image: Sequence[int] | None = None, *, fallback: Sequence[int] = (), m: int = 0, n: int = 0
    ) -> Operator:
        if size := image or self.image_shape or fallback:
            return _Flattened(self, size)
        n = n or m // len(self._offsets)
        if not n or (side := round(n ** (1 / self._ndim))) ** self._ndim != n:
            raise ValueError(f"FiniteDifference cannot tell the shape of x here: give it shape=({self._axis_names})")
        return _Flattened(self, (side,) * self._ndim)

    def _stencil(self, shape: torch.Size) -> Iterator[tuple[Any, Any, Any]]:
        """Indices of blocks of differences, of their samples and of those samples' neighbours."""
        for direction, offset in enumerate(self._offsets):
            for block in itertools.product(*(self._spans(n, shift) for n, shift in zip(shape[-self._ndim :], offset))):
                here, there = zip(*block)
                yield (..., direction, *here), (..., *here), (..., *there)

    def _spans(self, length: int, shift: int) -> list[tuple[slice, slice]]:
        if shift == 0:
            return [(slice(0, length), slice(0, length))]
        spans = [(slice(0, length - 1), slice(1, length))]
        if self.boundary == "periodic":
            spans.append((slice(length - 1, length), slice(0, 1)))
        return spans if shift > 0 else [(there, here) for here, there in spans]

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}, diagonals={len(self._offsets) == 4}, ndim={self._ndim}"


class _Flattened(OnImages):
    """The differences of arrays of one shape, as an operator."""

    def __init__(self, difference: FiniteDifference, size: Sequence[int]) -> None:
        super().__init__(size)
        ndim = difference._ndim
        if len(self._size) < ndim:
            raise ValueError(f"FiniteDifference acts on arrays (..., {difference._axis_names}), got shape {self._size}")
        self.difference = difference
        self._output_size = (*self._size[:-ndim], len(difference._offsets), *self._size[-ndim:])
        self.shape = (len(difference._offsets) * self._length, self._length)

    def forward(self, x: Tensor) -> Tensor:
        return _without_rounding(self.difference._differences, self._as_image(x)).flatten(-len(self._output_size))

    def adjoint(self, y: Tensor) -> Tensor:
        differences = to_tensor("y", y).reshape(*y.shape[:-1], *self._output_size)
        return _without_rounding(self.difference._transposed, differences).flatten(-len(self._size))

    def __repr__(self) -> str:
        return repr(self.difference)


def _is_flattened(x: Tensor, size: tuple[int, ...]) -> bool:
    return x.shape[-len(size) :] != size and x.shape[-1:] == (math.prod(size),)


def _without_rounding(stencil: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Integers are subtracted in int64: their own type may wrap around, and float32 rounds those above 2²⁴."""
    if x.is_floating_point() or x.is_complex():
        return stencil(x)
    exact = stencil(x.long())
    fits = x.element_size() <= 2 or torch.equal(exact.float().long(), exact)
    return exact.float() if fits else exact.double()
