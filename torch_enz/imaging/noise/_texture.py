"""The texture bias: how much of what the quietest blocks hold is texture that no block escapes, and not noise.

A spectrum that falls with frequency is either correlated noise, or texture above a floor of white noise. A logistic
model gives the probability p of the second, from these signs:

    greyness    A sensor's noise is nearly as strong in colour as in brightness, and a scene's detail is not.
    sparsity    Noise is Gaussian. Edges are sparse among the differences, and a grating among the cosines.
                Clipped noise is a little sparse too, so little counts only beside a rise (see below).
    slope       A sensor's noise levels off towards low frequencies, and a scene does not.
    final fall  Demosaicing and JPEG cut the highest frequencies more sharply than a scene's fade.

The floor lies below the finest band by a multiple of the final fall. Under correlated noise, the bias is a multiple of
the rise from the quietest blocks to the next, which a floor of noise would not have.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from .._statistics import quantile, weighted_mean
from ._blocks import Blocks, cosines
from ._rings import COLOUR_KNEE, FOLLOWING, KNEE, Levels, rings

# Fitted by `benchmarks/refit.py texture`: the constant and the four signs of the logistic model, and the two multiples.
WEIGHTS = (-0.87, 7.3, 329.0, 7.04, -5.77, 1.82, 2.03)


class Signs(NamedTuple):
    """(B, C), in log levels."""

    greyness: Tensor
    sparsity: Tensor
    slope: Tensor
    final_fall: Tensor
    fall: Tensor  # from the knee to the finest band
    rise: Tensor


def signs_of_texture(blocks: Blocks, levels: Levels) -> Signs:
    quiet, finest = levels.quiet, levels.finest
    greyness = (finest - quiet[:, -1:, COLOUR_KNEE].mean(-1)) * (quiet.shape[1] > 1)
    slope, final_fall = quiet[..., 1] - quiet[..., 3:5].mean(-1), quiet[..., 5:7].mean(-1) - finest
    rise = (levels.following - levels.quietest)[..., 1:6].mean(-1)
    return Signs(greyness, _sparsity(blocks).expand_as(finest), slope, final_fall, levels.knees - finest, rise)


def texture_bias(signs: Signs, weights: Tensor) -> tuple[Tensor, Tensor]:
    """By how much to lower the log level at the knee, and that of the finest band."""
    sparsity = signs.sparsity * (signs.sparsity + signs.rise).clamp_min(0)
    evidence = torch.stack([signs.greyness, sparsity, signs.slope, signs.final_fall], -1)
    probability = torch.sigmoid(weights[0] + evidence @ weights[1:5])
    in_finest = weights[5] * signs.final_fall.clamp_min(0)
    if_white, if_correlated = signs.fall.clamp_min(0) + in_finest, weights[6] * signs.rise.clamp_min(0)
    return if_correlated.minimum(if_white).lerp(if_white, probability), probability * in_finest


def _sparsity(blocks: Blocks) -> Tensor:
    """Of the first colour's quieter blocks: log ‖v‖₂ / ‖v‖₁ less a Gaussian's, in the sparser of two bases."""
    details, usable = blocks.details[:, 0], blocks.usable[:, 0]
    size, energies = math.isqrt(details.shape[-1]), details.square().sum(-1)
    quieter = usable & (energies <= quantile(energies, FOLLOWING[1], usable))
    basis = cosines(size, details)
    pixels = basis.T @ details.unflatten(-1, (size, size)) @ basis
    differences = torch.cat([pixels.diff(dim=axis).flatten(-2) for axis in (-2, -1)], -1)
    knee = rings(blocks)[:, KNEE].sum((0, 1))
    sparsities = []
    for values, counted in ((differences, torch.ones_like(differences[0, 0])), (details, knee)):
        squares, sizes = (v @ (counted / counted.sum()) for v in (values.square(), values.abs()))
        sparsities.append(
            weighted_mean(
                floored(squares.sqrt() / floored(sizes) * math.sqrt(2 / math.pi)).log().clamp_min(-1), quieter
            )
        )
    return torch.maximum(*sparsities).nan_to_num(0)
