"""Some rows of a fast orthonormal transform."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, to_tensor
from ._base import Operator
from ._dct import dct


class _Subsampled(Operator):
    def __init__(self, size: int | Sequence[int], indices: Any) -> None:
        self._size = tuple(check_count("size", s) for s in (size if isinstance(size, Sequence) else (size,)))
        self._axes = tuple(range(-len(self._size), 0))
        n = math.prod(self._size)
        indices = to_tensor("indices", indices)
        if indices.dtype == torch.bool:
            if indices.shape != self._size:
                raise ValueError(f"a mask must have shape {self._size}, got {tuple(indices.shape)}")
            indices = indices.flatten().nonzero()[:, 0]
        if indices.ndim != 1 or indices.is_floating_point() or bool(((indices < 0) | (indices >= n)).any()):
            raise ValueError(f"indices must be a mask, or a list of integers from 0 to {n - 1}")
        self._indices = indices.to(torch.int64, copy=True)
        self.shape = (len(indices), n)

    def _column_norms(self, like: Tensor) -> Tensor:
        """Exact for the Fourier transform; the DCT's are close."""
        m, n = self.shape
        return like.real.new_full((n,), math.sqrt(m / n))

    def _sample(self, spectrum: Tensor) -> Tensor:
        return spectrum.flatten(self._axes[0]).index_select(-1, self._indices_on(spectrum))

    def _zero_fill(self, y: Tensor) -> Tensor:
        zeros = y.new_zeros(*y.shape[:-1], self.shape[1])
        return zeros.index_add_(-1, self._indices_on(y), y).unflatten(-1, self._size)

    def _indices_on(self, like: Tensor) -> Tensor:
        self._indices = self._indices.to(like.device)
        return self._indices


class SubsampledFourier(_Subsampled):
    """Chosen coefficients of the orthonormal discrete Fourier transform: (..., n) -> (..., m), complex.

    Args:
        size: The signal's length, or the shape of an image, which comes flattened.
        indices: Flat indices into the spectrum in the order of ``torch.fft.fftn``, or a boolean mask.

    Example:
        >>> te.operators.SubsampledFourier(4, [0, 1])(torch.ones(4))
        tensor([2.+0.j, 0.+0.j])
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(torch.fft.fftn(x.unflatten(-1, self._size), dim=self._axes, norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.ifftn(self._zero_fill(y), dim=self._axes, norm="ortho").flatten(self._axes[0])


class SubsampledDCT(_Subsampled):
    """Chosen coefficients of the orthonormal DCT-II. Arguments as in :class:`SubsampledFourier`.

    Example:
        >>> te.operators.SubsampledDCT(4, [0])(torch.ones(4))
        tensor([2.])
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(dct(x.unflatten(-1, self._size), self._axes))

    def adjoint(self, y: Tensor) -> Tensor:
        return dct(self._zero_fill(y), self._axes, inverse=True).flatten(self._axes[0])
