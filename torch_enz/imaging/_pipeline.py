"""Denoise a batch of images, either under a noise model or as white noise of one level.

Undoing a model's curve, its colours and its spectrum in turn leaves white noise, which is all that the priors know.
Noise that was not white gets three more steps: a Wiener filter, a second pass at half the size for its blotches
(Facciolo, Pierazzo and Morel, SIAM J. Imaging Sciences, 2017), and a correction of the bias that a tone curve gives to
noisy pixels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..measures._magnitudes import floored
from ..operators._dct import dct
from ._arrays import Planes
from ._statistics import binned, interpolate, quantile, sample
from ._tiles import in_tiles
from ._wiener import wiener
from .noise._blocks import frequencies
from .noise._curve import BINS
from .noise._defects import filled, flat_areas, hot_pixels
from .noise._model import SMALLEST, NoiseModel, fit_noise, noise_variances
from .priors._prior import Prior, resolvable

_LEAST_UNIT = 1e-3  # the least σ, over the image's range, if λ is given and σ only sets units and defaults
_MUCH_TEXTURE = 0.25  # the caller is warned if this fraction of even the finest grain is kept as texture
_WIENER_BLOCK = 16
_WIENER_WEIGHT = 0.55  # the Wiener filter's weight in a mean with the prior's result, which beats either


class Pipeline(NamedTuple):
    prior: Prior
    tile: int | None
    tick: Callable[[int], Any]

    def change(self, planes: Planes, sigma: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """What to add to the planes, which are used up, and the two figures of ``Denoised``.

        An extreme value that changes starts from 0.
        """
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
        doubt = (level * model.spectrum.grain).where(model.spectrum.texture > _MUCH_TEXTURE, 0)
        return (
            result.sub_(planes.values.masked_fill_(planes.extreme, 0)).masked_fill_(~changed, 0),
            level,
            doubt,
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


def remove_noise(noisy: Tensor, model: NoiseModel, prior: Prior, unit: Tensor) -> Tensor:
    """(B, C, H, W) -> (B, C, H, W). ``unit`` is as in :meth:`Prior.fitted_to`."""
    spectrum = model.spectrum
    (height, width) = noisy.shape[2:]
    stable = (spectrum.basis @ model.curve.stabilise(noisy.flatten(2))).view_as(noisy)
    if not model.unusual.any():
        levels = resolvable(spectrum.levels(1, 1), stable)
        result = prior(stable / levels, unit) * levels
    else:
        coefficients = dct(stable, (2, 3))
        result = _whitened_pass(coefficients, model, prior, unit, zoom=1)
        if min(height, width) >= 2 * SMALLEST:
            low = (..., slice(height // 2), slice(width // 2))
            fraction = (1 - frequencies(height // 2, width // 2, noisy)).clamp_min(0)
            coarse = _whitened_pass(coefficients[low], model, prior, unit, zoom=2)
            result[low].lerp_(coarse, fraction * model.unusual.view(-1, 1, 1, 1))
        result = dct(result, (2, 3), inverse=True)
    return model.curve.destabilise(spectrum.basis.mT @ result.flatten(2)).view_as(noisy)


def _whitened_pass(coefficients: Tensor, model: NoiseModel, prior: Prior, unit: Tensor, zoom: int) -> Tensor:
    """From an image's DCT to the denoised one's."""
    noisy = dct(coefficients, (2, 3), inverse=True)
    spectrum = model.spectrum
    levels = resolvable(spectrum.levels(noisy.shape[2], noisy.shape[3], zoom), noisy)
    white = prior(dct(coefficients / levels, (2, 3), inverse=True), unit)
    first = dct(dct(white, (2, 3)) * levels, (2, 3), inverse=True)
    filtered = wiener(noisy, first, spectrum.levels(_WIENER_BLOCK, _WIENER_BLOCK, zoom))
    return dct(first.lerp(filtered, _WIENER_WEIGHT * model.unusual.view(-1, 1, 1, 1)), (2, 3))


def bias_correction(result: Tensor, noisy: Tensor, known: Tensor, model: NoiseModel) -> Callable[[Tensor], Tensor]:
    """What to add to a denoised pixel, by its brightness.

    A concave tone curve lowers the mean of noisy light, and leaves its median where it was.
    """
    x, y, valid = map(sample, (result, noisy, known))
    order = binned(x, valid, BINS)
    x, residuals = (t.gather(-1, order.flatten(2)).view(order.shape) for t in (x, y - x))
    # The mean of a single bin would put back the noise that sorted its pixels there.
    knots, means = x.mean(-1), residuals.mean(-1)
    shifts = means.mean(-1, keepdim=True) + (quantile(residuals, 0.5)[..., 0] - means).clamp_min(0)
    shifts *= model.spectrum.coloured.view(-1, 1, 1)
    return lambda part: interpolate(part.flatten(2).clamp(knots[..., :1], knots[..., -1:]), knots, shifts).view_as(part)
