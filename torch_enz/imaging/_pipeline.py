"""Denoise a batch of images, either under a noise model or as white noise of one level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..measures._magnitudes import floored
from ..operators._dct import dct
from ._arrays import Planes
from ._modelled_noise import bias_correction, remove_noise
from ._tiles import in_tiles
from .noise._defects import filled, flat_areas, hot_pixels
from .noise._model import SMALLEST, fit_noise, noise_variances
from .priors._prior import Prior, resolvable

_LEAST_UNIT = 1e-3  # of the range. With λ given, σ only sets the units and the defaults of C and ε.


class Pipeline(NamedTuple):
    prior: Prior
    tile: int | None
    tick: Callable[[int], Any]

    def change(self, planes: Planes, sigma: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """What to add to the planes, which are used up, and the report. An extreme value that changes starts from 0."""
        if sigma is None and self.prior.options.lam is None and min(planes.values.shape[2:]) >= SMALLEST:
            return self._under_model(planes)
        known = planes.known & ~planes.extreme
        noisy = filled(planes.values, known)
        if sigma is None:
            sigma = _root_mean(noise_variances(noisy, known), planes.unit)
        return self._as_white(noisy, planes.unit, sigma).mul_(known), sigma, torch.zeros_like(sigma)

    def _as_white(self, noisy: Tensor, unit: Tensor, sigma: Tensor) -> Tensor:
        ranges = (noisy.amax((2, 3), keepdim=True) - noisy.amin((2, 3), keepdim=True)) * unit
        level = resolvable(sigma.view(-1, 1, 1, 1), ranges)
        if self.prior.options.lam is not None:
            level = level.maximum(_LEAST_UNIT * ranges.amax(1, keepdim=True))
        gains = (unit / level).where(ranges > 0, 0).float()
        # For RGB: luminance and two opponent colours, which hold far less detail. The noise stays white.
        work = dct((noisy - noisy.mean((2, 3), keepdim=True)).mul_(gains), (1,))
        denoiser = self.prior.fitted_to(work, level.flatten())
        change = self._in_tiles(work, lambda part: dct(denoiser(part) - part, (1,), inverse=True))
        return change.mul_((level / unit).float()).mul_(ranges > 0)

    def _under_model(self, planes: Planes) -> tuple[Tensor, Tensor, Tensor]:
        noisy = filled(planes.values, planes.known)
        hot = hot_pixels(noisy) & planes.known
        known = planes.known & ~planes.extreme & ~hot
        noisy = filled(noisy, known)
        model, known = fit_noise(noisy, known), known & ~flat_areas(noisy, SMALLEST)  # masks and highlights stay
        level = _root_mean(model.variances, planes.unit)
        result = self._in_tiles(noisy, lambda part: remove_noise(part, model, self.prior, floored(level)))
        if model.spectrum.coloured.any():
            result += in_tiles(result, self.tile, bias_correction(result, noisy, known, model))
        changed = known & (model.variances > 0)[..., None, None] | hot
        return (
            result.sub_(planes.values.masked_fill_(planes.extreme, 0)).masked_fill_(~changed, 0),
            level,
            model.spectrum.texture_bias,
        )

    def _in_tiles(self, image: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        def counted(part: Tensor) -> Tensor:
            result = function(part)
            self.tick(len(part))
            return result

        return in_tiles(image, self.tile, counted)


def _root_mean(variances: Tensor, unit: Tensor) -> Tensor:
    """Over the channels, in the caller's units, whose squares may be out of range."""
    largest = unit.amax(1).flatten()
    return (variances * (unit.flatten(1) / largest[:, None]).square()).mean(1).sqrt() * largest
