"""How much of what the quietest blocks hold is texture that no block escapes, and not noise. The signs are:

    rise        Noise is a floor under the blocks' energies, so the next quietest blocks are hardly louder.
    slope       A sensor's noise levels off towards low frequencies, and a scene does not.
    greyness    A sensor's noise is nearly as strong in colour as in brightness, and a scene's detail is not.
    sparsity    Noise is Gaussian. Edges are sparse among the differences, and a grating among the cosines.

The weights were fitted on 440 crops of 13 pictures: clean, with white or filtered noise, and through simulated cameras.
"""

import math

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from .._statistics import quantile, weighted_mean
from ._blocks import Blocks, cosines
from ._rings import COLOUR_KNEE, FINEST, KNEE, Levels, rings

_BY_RISE, _BY_ALL_SIGNS, _IN_FINEST = 1.3, 2.6, 0.25
_SPREAD = 0.2  # added to that of the log levels, below which a rise is chance
_GREY = 2.0  # log of brightness noise over colour noise, at which colour says nothing more
_GAUSSIAN, _BY_SPARSITY = 0.1, 25.0  # compressed noise is this sparse
_SMALL, _BY_SMALLNESS = 96, 4.0  # an image of a smaller side has too few blocks to show a rise
_MOST = 4.0
_HARMLESS = 0.024  # of the range: doubt stops at this level, at which even a clean picture comes to no harm
_ALWAYS = 0.7  # this much doubt applies below that level too
_QUIETER = 0.3  # the share of the blocks whose sparsity is measured


def doubts(blocks: Blocks, levels: Levels, contrast: Tensor) -> tuple[Tensor, Tensor]:
    """By how much to lower the log level at the knee, (B, 1), and that of white noise, (B, C)."""
    luma, colours = levels.quiet[:, :1], levels.quiet[:, 1:]
    rise = (levels.following - levels.quietest)[..., 1:6].mean(-1).clamp_min(0)
    floorless = rise / ((levels.loud - levels.quiet)[..., :5].mean(-1).clamp_min(0) + _SPREAD)
    slope = (luma[..., 1] - luma[..., 3:5].mean(-1)).clamp_min(0)
    greyness = luma[..., COLOUR_KNEE].mean(-1) - colours[..., COLOUR_KNEE].mean((1, 2))[:, None]
    greyness = greyness.nan_to_num(_GREY).clamp(0, _GREY)
    smallness = max(1 - math.sqrt(blocks.pixels) / _SMALL, 0)

    doubt = _BY_RISE * rise[:, :1] + slope * (_BY_ALL_SIGNS * floorless[:, :1] * greyness + _BY_SMALLNESS * smallness)
    doubt = (doubt + _BY_SPARSITY * (_sparsity(blocks) - _GAUSSIAN).clamp_min(0)).clamp_max(_MOST)
    harmless = (luma[..., KNEE].mean(-1) - (_HARMLESS * contrast).log()).clamp_min(_ALWAYS)
    fall = (levels.quiet[..., KNEE].mean(-1) - levels.quiet[..., FINEST].mean(-1)).clamp_min(0)
    return doubt.minimum(harmless), _IN_FINEST * (1 - smallness) ** 2 * floorless * greyness * fall


def _sparsity(blocks: Blocks) -> Tensor:
    """Of the first colour's quieter blocks: log ‖v‖₂ / ‖v‖₁ less a Gaussian's, in the sparser of two bases."""
    details, usable = blocks.details[:, 0], blocks.usable[:, 0]
    size, energies = math.isqrt(details.shape[-1]), details.square().sum(-1)
    quieter = usable & (energies <= quantile(energies, _QUIETER, usable))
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
