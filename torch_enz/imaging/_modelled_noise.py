"""Denoise under a noise model.

Undoing its curve, its colours and its spectrum in turn leaves white noise, which is all that the priors know. Noise
that was not white gets three more steps: a Wiener filter, a second pass at half the size for its blotches (Facciolo,
Pierazzo and Morel, SIAM J. Imaging Sciences, 2017), and a correction of the bias that a tone curve gives to noisy
pixels.
"""

from collections.abc import Callable

from torch import Tensor

from ..operators._dct import dct
from ._statistics import binned, interpolate, quantile, sample
from ._wiener import wiener
from .noise._blocks import frequencies
from .noise._brightness import BINS
from .noise._model import SMALLEST, NoiseModel
from .priors._prior import Prior, resolvable

_WIENER_BLOCK = 16
# With the gradient and with the nonlocal prior. The filter and a prior err differently, so a mean beats either.
_WIENER_WEIGHTS = (0.7, 0.3)


def remove_noise(noisy: Tensor, model: NoiseModel, prior: Prior, unit: Tensor) -> Tensor:
    """(B, C, H, W) -> (B, C, H, W). ``unit`` is as in :meth:`Prior.fitted_to`."""
    spectrum, (height, width) = model.spectrum, noisy.shape[2:]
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
    noisy, spectrum = dct(coefficients, (2, 3), inverse=True), model.spectrum
    levels = resolvable(spectrum.levels(noisy.shape[2], noisy.shape[3], zoom), noisy)
    white = prior(dct(coefficients / levels, (2, 3), inverse=True), unit)
    first = dct(dct(white, (2, 3)) * levels, (2, 3), inverse=True)
    filtered = wiener(noisy, first, spectrum.levels(_WIENER_BLOCK, _WIENER_BLOCK, zoom))
    fraction = _WIENER_WEIGHTS[prior.method == "nonlocal"]
    return dct(first.lerp(filtered, fraction * model.unusual.view(-1, 1, 1, 1)), (2, 3))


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
