"""Blur."""

import math
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._utils._checks import check_choice, check_finite, to_tensor
from ..measures._magnitudes import as_float
from ._base import OnImages, Operator, pixel_axes

_MUCH_NARROWER = 0.25  # as a ratio of variances


class Convolution(OnImages):
    """Convolution of a signal or an image with a kernel. The result has the same shape as the input.

    Args:
        kernel: (h,) for a signal, or (h, w) for an image. Its centre is at h // 2, or at (h // 2, w // 2).
            Pass a kernel that is in FFT order through ``fftshift`` first.
        shape: The signal's length, or the image's shape: (H, W), (C, H, W), or (H, W, C) with at most 4 channels.
            An image may come flattened.
        boundary: What lies beyond the edges. For ``"unknown"`` the product mirrors the input there, and
            :func:`restore` estimates that part of the scene. ``"periodic"`` wraps around. ``"zero"`` pads with zeros,
            as ``scipy.signal.convolve(mode="same")`` does for a kernel of odd length.

    Raises:
        ValueError: If the kernel is not finite, or its axes do not match ``shape``.

    Example:
        >>> blur = te.operators.Convolution([0.25, 0.5, 0.25], 4)
        >>> blur(torch.tensor([8.0, 4.0, 4.0, 4.0]))
        tensor([7., 5., 4., 4.])
    """

    def __init__(self, kernel: Any, shape: int | Sequence[int], boundary: str = "unknown") -> None:
        from scipy.fft import next_fast_len

        check_choice("boundary", boundary, ("unknown", "periodic", "zero"))
        super().__init__(shape)
        kernel = as_float(to_tensor("kernel", kernel))
        self._axes: tuple[int, ...] = (-1,) if len(self._size) == 1 else pixel_axes(self._size)
        sides = [self._size[axis] for axis in self._axes]
        self._extent = tuple(kernel.shape[-len(self._axes) :])
        if kernel.ndim < len(sides) or kernel.numel() != math.prod(self._extent) or not kernel.numel():
            wanted = "(h,) for a signal" if len(sides) == 1 else "(h, w) for an image"
            raise ValueError(f"kernel must have shape {wanted} of shape {self._size}, got {tuple(kernel.shape)}")
        check_finite(kernel=kernel)
        self._kernel = kernel if kernel.requires_grad else kernel.clone()
        self._boundary = boundary
        periodic = boundary == "periodic"
        self._output_size = self._size
        self._margins = [0 if periodic else k - 1 - k // 2 for k in self._extent]
        self._canvas = [n if periodic else next_fast_len(n + k - 1, True) for n, k in zip(sides, self._extent)]
        self._spectra: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self.shape = (self._length, self._length)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_periodic" in state:  # a pickle of an earlier release
            Convolution.__init__(
                self, state["_kernel"], state["_size"], "periodic" if state["_periodic"] else "unknown"
            )
        else:
            vars(self).update(state)

    def forward(self, x: Tensor) -> Tensor:
        image = self._as_image(x)
        if self._boundary == "zero":
            image = self._padded(image)
        for axis, index in self._mirrors(image.device):
            image = image.index_select(axis, index)
        return self._shaped_like(self._cropped(self._filtered(image)), x)

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._filtered(self._padded(self._as_image(y)), conjugate=True)
        for axis, index in self._mirrors(image.device):
            image = torch.zeros_like(image.narrow(axis, 0, self._size[axis])).index_add(axis, index, image)
        return self._shaped_like(self._cropped(image) if self._boundary == "zero" else image, y)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, kernel_size={self._extent}, boundary={self._boundary!r})"

    def _with_margins(self) -> Operator:
        if _in_fft_order(self._kernel.detach().reshape(self._extent)):
            message = (
                "the kernel's weight lies in its corners, so it looks like a kernel in FFT order, "
                "but Convolution takes its middle as the centre: pass fftshift(kernel)"
            )
            if self._extent == tuple(self._size[axis] for axis in self._axes):
                raise ValueError(message)
            warnings.warn(message, stacklevel=4)  # a small one may be a true double image
        return _Window(self) if self._boundary == "unknown" else self

    def _mirrors(self, device: torch.device) -> list[tuple[int, Tensor]]:
        """For each axis, the pixel that stands in each place of the canvas."""
        if self._boundary != "unknown":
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
        widths = [0, 0] * (-self._axes[-1] - 1)
        for axis, margin, length in reversed(list(zip(self._axes, self._margins, self._canvas))):
            widths += [margin, length - margin - self._size[axis]]
        return torch.nn.functional.pad(image, widths)

    def _filtered(self, canvas: Tensor, conjugate: bool = False) -> Tensor:
        canvas = as_float(canvas)
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():  # it is cached
            spectrum = self._spectrum(canvas.real.dtype, canvas.device)
        spectrum = spectrum.conj() if conjugate else spectrum
        if canvas.is_complex() or self._kernel.is_complex():
            return torch.fft.ifftn(torch.fft.fftn(canvas, dim=self._axes) * spectrum, dim=self._axes)
        half = spectrum.narrow(self._axes[-1], 0, self._canvas[-1] // 2 + 1)
        return torch.fft.irfftn(torch.fft.rfftn(canvas, dim=self._axes) * half, self._canvas, dim=self._axes)

    def _spectrum(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if (dtype, device) not in self._spectra or self._kernel.requires_grad:
            kernel = self._kernel.reshape(self._extent).to(device, dtype.to_complex())
            places = [(torch.arange(k, device=device) - k // 2) % n for k, n in zip(self._extent, self._canvas)]
            wrapped = kernel.new_zeros(self._canvas).index_put(
                torch.meshgrid(places, indexing="ij"), kernel, accumulate=True
            )
            self._spectra[dtype, device] = torch.fft.fftn(wrapped).view(*self._canvas, *[1] * (-self._axes[-1] - 1))
        return self._spectra[dtype, device]


class _Window(OnImages):
    """The same blur of a larger scene, of which the picture shows the middle."""

    def __init__(self, blur: Convolution) -> None:
        size = list(blur._size)
        for axis, length in zip(blur._axes, blur._canvas):
            size[axis] = length
        super().__init__(size)
        self.blur, self.shape = blur, (blur.shape[0], self._length)

    def forward(self, x: Tensor) -> Tensor:
        return self.blur._cropped(self.blur._filtered(self._as_image(x))).flatten(-len(self._size))

    def adjoint(self, y: Tensor) -> Tensor:
        padded = self.blur._padded(y.unflatten(-1, self.blur._size))
        return self.blur._filtered(padded, conjugate=True).flatten(-len(self._size))

    def _without_margins(self, image: Tensor) -> Tensor:
        return self.blur._cropped(image)


def _in_fft_order(kernel: Tensor) -> bool:
    """Whether the kernel is much narrower after ``fftshift`` than it is as given."""

    def variance(weights: Tensor) -> Tensor:
        places = torch.meshgrid([torch.arange(n, device=kernel.device) for n in kernel.shape], indexing="ij")
        return torch.stack([(weights * (p - (weights * p).sum()).square()).sum() for p in places]).sum()

    weights = kernel.abs().square() / kernel.abs().square().sum()  # squares, so that a faint background does not count
    return bool(variance(torch.fft.fftshift(weights)) < _MUCH_NARROWER * variance(weights))
