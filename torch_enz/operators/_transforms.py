"""Some rows of a fast orthonormal transform, or of the identity."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils._checks import formerly, to_tensor
from ._base import OnImages
from ._dct import dct


class Subsampled(OnImages):
    @formerly(size="shape")
    def __init__(self, shape: int | Sequence[int], indices: Any) -> None:
        super().__init__(shape)
        self._axes = tuple(range(-len(self._size), 0))
        n = self._length
        indices = to_tensor("indices", indices)
        if indices.dtype == torch.bool:
            if indices.shape != self._size:
                raise ValueError(f"a mask must have shape {self._size}, got {tuple(indices.shape)}")
            indices = indices.flatten().nonzero()[:, 0]
        if indices.ndim != 1 or indices.is_floating_point() or bool(((indices < 0) | (indices >= n)).any()):
            raise ValueError(f"indices must be a mask, or a list of integers from 0 to {n - 1}")
        self._indices = indices.to(torch.int64, copy=True)
        self.shape = (len(indices), n)

    def compute_column_norms(self, like: Tensor) -> Tensor:
        # These are exact for the Fourier transform, and close for the DCT.
        m, n = self.shape
        return like.real.new_full((n,), math.sqrt(m / n))

    def _sample(self, spectrum: Tensor) -> Tensor:
        return spectrum.flatten(self._axes[0]).index_select(-1, self._indices_on(spectrum))

    def _zero_fill(self, y: Tensor) -> Tensor:
        y = to_tensor("y", y)
        zeros = y.new_zeros(*y.shape[:-1], self.shape[1])
        return zeros.index_add_(-1, self._indices_on(y), y).unflatten(-1, self._size)

    def _indices_on(self, like: Tensor) -> Tensor:
        self._indices = self._indices.to(like.device)
        return self._indices


class SubsampledFourier(Subsampled):
    """Chosen coefficients of the orthonormal discrete Fourier transform: (..., n) -> (..., m), complex.

    Args:
        shape: The signal's length, or the shape of an image, which comes flattened. ``size`` is another name for it.
        indices: Flat indices into the spectrum in the order of ``torch.fft.fftn``, or a boolean mask.
        centered: The zero frequency, and the image's origin, are in the middle, as in an MRI scanner's k-space.

    Raises:
        ValueError: If an index is out of range, or the mask has another shape.

    Example:
        >>> te.operators.SubsampledFourier(4, [0, 1])(torch.ones(4))
        tensor([2.+0.j, 0.+0.j])
    """

    _centered = False  # for pickles of the first release

    @formerly(size="shape")
    def __init__(self, shape: int | Sequence[int], indices: Any, *, centered: bool = False) -> None:
        super().__init__(shape, indices)
        self._centered = centered

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(self._transformed(self._as_image(x), torch.fft.fftn))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transformed(self._zero_fill(y), torch.fft.ifftn).flatten(self._axes[0])

    def _transformed(self, x: Tensor, transform: Callable[..., Tensor]) -> Tensor:
        x = transform(torch.fft.ifftshift(x, self._axes) if self._centered else x, dim=self._axes, norm="ortho")
        return torch.fft.fftshift(x, self._axes) if self._centered else x


class SubsampledDCT(Subsampled):
    """Chosen coefficients of the orthonormal DCT-II: (..., n) -> (..., m).

    Args:
        shape: The signal's length, or the shape of an image, which comes flattened. ``size`` is another name for it.
        indices: Flat indices into the coefficients, or a boolean mask of them.

    Raises:
        ValueError: If an index is out of range, or the mask has another shape.

    Example:
        >>> te.operators.SubsampledDCT(4, [0])(torch.ones(4))
        tensor([2.])
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(dct(self._as_image(x), self._axes))

    def adjoint(self, y: Tensor) -> Tensor:
        return dct(self._zero_fill(y), self._axes, inverse=True).flatten(self._axes[0])


class Mask(Subsampled):
    """The entries of an image at which ``mask`` is true or 1: (..., n) -> (..., m), in raster order.

    :func:`restore` also takes the whole image as y, with anything in its holes.

    Args:
        mask: A tensor or an array in the image's shape, of True and False or of 1 and 0.

    Raises:
        ValueError: If the mask holds other values.

    Example:
        >>> te.operators.Mask([[1, 0], [0, 1]])(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        tensor([1., 4.])
    """

    def __init__(self, mask: Any) -> None:
        mask = to_tensor("mask", mask)
        if not mask.ndim or ((mask != 0) & (mask != 1)).any():
            raise ValueError("mask must be an array of True and False, or of 0 and 1")
        super().__init__(mask.shape, mask != 0)

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(self._as_image(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._zero_fill(y).flatten(self._axes[0])

    def compute_column_norms(self, like: Tensor) -> Tensor:
        return self.adjoint(like.real.new_ones(self.shape[0]))
