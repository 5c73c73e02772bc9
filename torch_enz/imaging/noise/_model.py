"""One model for the noise of real pictures:

    y = x + √v(x) · n

v is each channel's variance as a function of its brightness. n is stationary and Gaussian, with a spectrum of its own
in each principal colour. White noise is the case of a constant v and a flat spectrum.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .._statistics import quantile, sample, weighted_mean
from ._blocks import cut_blocks
from ._curve import Curve, fit_curve
from ._spectrum import Spectrum, fit_spectrum

SMALLEST = 16  # an image with a shorter side has too few blocks for a model
_CURVE_BLOCK = 8  # a small block has one brightness
_SPECTRUM_BLOCK = 12  # a large one resolves low frequencies
_UNEVEN = 0.5  # the range of log v up to which noise counts as of one level
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


class NoiseModel(NamedTuple):
    curve: Curve
    spectrum: Spectrum
    variances: Tensor  # (B, C): the mean square of the noise
    unusual: Tensor  # (B,): from 0 for white noise of one level to 1


def fit_noise(image: Tensor, known: Tensor) -> NoiseModel:
    """From the ``known`` pixels of (B, C, H, W)."""
    curve = fit_curve(cut_blocks(image, known, _CURVE_BLOCK))
    blocks = cut_blocks(image, known, _SPECTRUM_BLOCK)
    variances = curve.variance(blocks.means)
    spectrum = fit_spectrum(blocks._replace(details=blocks.details / variances.sqrt()[..., None]))
    powers = spectrum.basis.mT.square() @ spectrum.powers[..., None]
    at_knots = curve.variance(curve.knots).log()
    uneven = ((at_knots.amax(2) - at_knots.amin(2)).amax(1) / _UNEVEN - 1).clamp(0, 1)
    mean_squares = (weighted_mean(variances, blocks.usable) * powers).nan_to_num(0)[..., 0]
    return NoiseModel(curve, spectrum, mean_squares, uneven.maximum(spectrum.coloured))


def noise_variances(image: Tensor, known: Tensor) -> Tensor:
    """(B, C), also of an image too small for a model: from the median of its finest detail."""
    if min(image.shape[2:]) >= SMALLEST:
        return fit_noise(image, known).variances
    image = image.where(known, math.nan)
    # Differences of second order, along one axis or across both, take out the slopes of the signal.
    if 1 in image.shape[2:] and image[0, 0].numel() > 2:
        image = image.flatten(2).diff(2)[:, :, None] / math.sqrt(6)
    else:
        for axis in [axis for axis in (2, 3) if image.shape[axis] > 1]:
            image = image.diff(dim=axis) / math.sqrt(2)
    return (quantile(sample(image).abs(), 0.5)[..., 0] / _MEDIAN_OF_NORMAL).square().nan_to_num(0)
