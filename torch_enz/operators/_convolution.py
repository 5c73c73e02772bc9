"""Blur."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_finite, to_tensor
from ..measures._magnitudes import as_float
from ._base import OnImages, Operator, pixel_axes


class Convolution(OnImages):
    """Convolution with a kernel, whose centre is at (h // 2, w // 2): an image -> one of the same shape.

    Args:
        kernel: (h, w).
        shape: The image's: (H, W), (C, H, W), or (H, W, C) with at most 4 channels. It may come flattened.
        boundary: What lies beyond the edges. For ``"unknown"`` the product mirrors the image there, and
            :func:`restore` estimates that part of the scene. ``"periodic"`` wraps around.

    Example:
        >>> blur = te.operators.Convolution([[0.25, 0.5, 0.25]], (1, 4))
        >>> blur(torch.tensor([8.0, 4.0, 4.0, 4.0]))
        tensor([7., 5., 4., 4.])
    """

    def __init__(self, kernel: Any, shape: Sequence[int], boundary: str = "unknown") -> None:
        from scipy.fft import next_fast_len

        check_choice("boundary", boundary, ("unknown", "periodic"))
        super().__init__(shape)
        kernel = as_float(to_tensor("kernel", kernel))
        self._axes = pixel_axes(self._size)
        sides = [self._size[axis] for axis in self._axes]
        if kernel.ndim < 2 or kernel.numel() != kernel.shape[-2] * kernel.shape[-1] or not kernel.numel():
            raise ValueError(f"kernel must have shape (h, w), got {tuple(kernel.shape)}")
        check_finite(kernel=kernel)
        self._kernel, self._periodic = kernel if kernel.requires_grad else kernel.clone(), boundary == "periodic"
        self._margins = [0 if self._periodic else k - 1 - k // 2 for k in kernel.shape[-2:]]
        self._canvas = [
            n if self._periodic else next_fast_len(n + k - 1, True) for n, k in zip(sides, kernel.shape[-2:])
        ]
        self._spectra: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self.shape = (self._length, self._length)

    def forward(self, x: Tensor) -> Tensor:
        image = self._as_image(x)
        for axis, index in self._mirrors(x.device):
            image = image.index_select(axis, index)
        return self._shaped_like(self._cropped(self._filtered(image)), x)

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._filtered(self._padded(self._as_image(y)), conjugate=True)
        for axis, index in self._mirrors(y.device):
            image = torch.zeros_like(image.narrow(axis, 0, self._size[axis])).index_add(axis, index, image)
        return self._shaped_like(image, y)

    def _with_margins(self) -> Operator:
        return self if self._periodic else _Window(self)

    def _mirrors(self, device: torch.device) -> list[tuple[int, Tensor]]:
        """For each axis, the pixel that stands in each place of the canvas."""
        if self._periodic:
            return []
        mirrors = []
        for axis, margin, length in zip(self._axes, self._margins, self._canvas):
            places = (torch.arange(length, device=device) - margin) % (2 * self._size[axis])
            mirrors.append((axis, places.minimum(2 * self._size[axis] - 1 - places)))
        return mirrors

    def _cropped(self, canvas: Tensor) -> Tensor:
        for axis, margin in zip(self._axes, self._margins):
            canvas = canvas.narrow(axis, margin, self._size[axis])
        return canvas

    def _padded(self, image: Tensor) -> Tensor:
        widths = [0, 0] * (-self._axes[0] - 2)
        for axis, margin, length in reversed(list(zip(self._axes, self._margins, self._canvas))):
            widths += [margin, length - margin - self._size[axis]]
        return torch.nn.functional.pad(image, widths)

    def _filtered(self, canvas: Tensor, conjugate: bool = False) -> Tensor:
        canvas = as_float(canvas)
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():  # it is cached
            spectrum = self._spectrum(canvas.real.dtype, canvas.device)
        spectrum = spectrum.conj() if conjugate else spectrum
        if canvas.is_complex() or self._kernel.is_complex():
            return torch.fft.ifft2(torch.fft.fft2(canvas, dim=self._axes) * spectrum, dim=self._axes)
        half = spectrum[:, : self._canvas[1] // 2 + 1]
        return torch.fft.irfft2(torch.fft.rfft2(canvas, dim=self._axes) * half, self._canvas, dim=self._axes)

    def _spectrum(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if (dtype, device) not in self._spectra or self._kernel.requires_grad:
            kernel = self._kernel.reshape(self._kernel.shape[-2:]).to(device, dtype.to_complex())
            down, across = ((torch.arange(k, device=device) - k // 2) % n for k, n in zip(kernel.shape, self._canvas))
            wrapped = kernel.new_zeros(self._canvas).index_put((down[:, None], across), kernel, accumulate=True)
            self._spectra[dtype, device] = torch.fft.fft2(wrapped).view(*self._canvas, *[1] * (-self._axes[0] - 2))
        return self._spectra[dtype, device]


class _Window(OnImages):
    """The same blur of a larger scene, of which the picture shows the middle."""

    def __init__(self, blur: Convolution) -> None:
        size = list(blur._size)
        size[blur._axes[0]], size[blur._axes[1]] = blur._canvas
        super().__init__(size)
        self.blur, self.shape = blur, (blur.shape[0], self._length)

    def forward(self, x: Tensor) -> Tensor:
        return self.blur._cropped(self.blur._filtered(self._as_image(x))).flatten(-len(self._size))

    def adjoint(self, y: Tensor) -> Tensor:
        padded = self.blur._padded(y.unflatten(-1, self.blur._size))
        return self.blur._filtered(padded, conjugate=True).flatten(-len(self._size))

    def _without_margins(self, image: Tensor) -> Tensor:
        return self.blur._cropped(image)
