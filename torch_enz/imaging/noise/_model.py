"""One model for the noise of real pictures:

    y = x + √v(x) · n

v is each channel's variance as a function of its brightness. n is stationary and Gaussian, with a spectrum of its own
in each principal colour. White noise is the case of a constant v and a flat spectrum.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._statistics import quantile, weighted_mean
from ._blocks import cut_blocks
from ._brightness import fit_curve
from ._curve import Curve
from ._spectrum import Spectrum, fit_spectrum

SMALLEST = 16  # side of an image that has blocks enough
_CURVE_BLOCK, _SPECTRUM_BLOCK = 8, 12
_UNEVEN = 0.5  # the range of log v up to which noise counts as of one level
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


class NoiseModel(NamedTuple):
    curve: Curve
    spectrum: Spectrum
    variances: Tensor  # (B, C): the mean square of the noise
    unusual: Tensor  # (B,): from 0 for white noise of one level to 1


def fit_noise(image: Tensor, known: Tensor) -> NoiseModel:
    """From the ``known`` pixels of (B, C, H, W)."""
    curve, blocks = fit_curve(cut_blocks(image, known, _CURVE_BLOCK)), cut_blocks(image, known, _SPECTRUM_BLOCK)
    variances = curve.variance(blocks.means)
    stable = curve.stabilise(blocks.means)
    low, high = quantile(stable, stable.new_tensor([0.02, 0.98]), blocks.usable).nan_to_num(0).split(1, -1)
    blocks = blocks._replace(details=blocks.details / variances.sqrt()[..., None])
    spectrum = fit_spectrum(blocks, contrast=torch.linalg.vector_norm(high - low, dim=1))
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
    for axis in (2, 3):
        if image.shape[axis] > 1:
            image = image.diff(dim=axis) / math.sqrt(2)
    return (quantile(image.abs().flatten(2), 0.5)[..., 0] / _MEDIAN_OF_NORMAL).square().nan_to_num(0)
