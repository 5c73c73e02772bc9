"""Either prior, behind one call."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._utils._numerics import widest
from ...measures._magnitudes import floored
from ._gradient import GradientOptions, gradient_denoiser
from ._nonlocal import denoise_nonlocal
from ._trace import denoise_trace

METHODS = ("gradient", "nonlocal", "tv", "logsum")
_SINGLE_PRECISION = 500  # the widest range in σ that it serves, since Gram matrices square the range
_RESOLUTION = 4e-6  # the least σ that double precision serves, over the largest value


def resolvable(levels: Tensor, image: Tensor) -> Tensor:
    """Noise levels for (B, C, H, W), raised where they are too faint to work with or to matter."""
    return floored(levels.maximum(_RESOLUTION * image.abs().amax((1, 2, 3), keepdim=True)))


class Prior(NamedTuple):
    method: str
    options: GradientOptions = GradientOptions()

    def takes_as_trace(self, image: Tensor) -> bool:
        """Whether (..., H, W) is one row or column, and the caller has left the method to us."""
        return 1 in image.shape[-2:] and self.method in ("gradient", "nonlocal") and self.options == GradientOptions()

    def fitted_to(self, image: Tensor, unit: Tensor) -> Callable[[Tensor], Tensor]:
        """A denoiser for parts of a (B, C, H, W) ``image``, whose noise is white with σ = 1.

        The first channel should hold the most detail. ``unit``, (B,), is that σ in the units of the options.
        """
        if self.takes_as_trace(image):
            return lambda part: denoise_trace(part.flatten(2)).view_as(part)
        if self.method != "nonlocal":
            return gradient_denoiser(self.method, image, unit, self.options)
        wide = (image.amax((2, 3)) - image.amin((2, 3))).max() > _SINGLE_PRECISION
        precision = widest(image.device) if wide else image.dtype
        return lambda part: denoise_nonlocal(part.to(precision)).to(part.dtype)

    def __call__(self, image: Tensor, unit: Tensor) -> Tensor:
        return self.fitted_to(image, unit)(image)
