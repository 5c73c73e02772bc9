"""The noise's spectrum in each principal colour, from the quietest blocks.

It is taken to be level below a knee, at what is measured there times exp(−texture bias). If that is no more than the
finest band holds, the noise is white.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._colours import principal_axes, turned
from .._statistics import interpolate
from ._blocks import Blocks, frequencies, if_enough
from ._rings import EDGES, Levels, ring_levels, rings
from ._texture import WEIGHTS, signs_of_texture, texture_bias

_NEARLY_WHITE = 0.15  # log of the knee's level over the finest band's; at twice that, the noise is wholly coloured
# In log level: the quietest blocks understate real noise, and noise left in costs more than detail taken out.
_LUMA_MARGIN, _COLOUR_MARGIN, _FINE_MARGIN = 0.3, 0.65, 0.25
_FAINTEST = 1e-3  # of any level to the highest


class Spectrum(NamedTuple):
    basis: Tensor  # (B, C, C), with a principal colour in each row
    log_levels: Tensor  # (B, C, rings): the standard deviation of an orthonormal coefficient
    powers: Tensor  # (B, C): the noise's variance, without the margins
    coloured: Tensor  # (B,): from 0 for white noise to 1
    texture_bias: Tensor  # (B,): by how much texture lowered the log level

    def levels(self, height: int, width: int, zoom: float = 1) -> Tensor:
        """For the DCT of an image of that size, each of whose pixels spans ``zoom``: (B, C, height, width)."""
        edges = self.log_levels.new_tensor(EDGES)
        centres = (edges[1:] + edges[:-1]) / 2
        radii = (frequencies(height, width, edges) / zoom).clamp(centres[0], centres[-1]).flatten()
        rings = self.log_levels.shape
        return (
            interpolate(radii.expand(*rings[:2], -1), centres.expand(rings), self.log_levels)
            .exp()
            .unflatten(-1, (height, width))
        )


def in_principal_colours(blocks: Blocks) -> tuple[Blocks, Tensor]:
    """The blocks, and the basis of their colours."""
    alive = blocks.usable.any(-1, keepdim=True)
    usable = if_enough((blocks.usable | ~alive).all(1), blocks.usable.any(1))
    basis = _principal_colours(blocks.details * usable[:, None, :, None])
    return blocks._replace(details=turned(basis, blocks.details), usable=usable[:, None]), basis


def fit_spectrum(blocks: Blocks) -> Spectrum:
    blocks, basis = in_principal_colours(blocks)
    levels = ring_levels(blocks)
    at_knee, in_finest = texture_bias(signs_of_texture(blocks, levels), basis.new_tensor(WEIGHTS))
    log_levels, coloured = noise_levels(levels, at_knee, in_finest)
    sizes = rings(blocks).sum((0, 2))
    powers = (2 * (log_levels - _LUMA_MARGIN * coloured[..., None])).exp() @ (sizes / sizes.sum())
    return Spectrum(basis, log_levels, powers, coloured.amax(1), in_finest.lerp(at_knee, coloured)[:, 0])


def noise_levels(levels: Levels, at_knee: Tensor, in_finest: Tensor) -> tuple[Tensor, Tensor]:
    """The log levels, (B, C, rings), without the texture bias, and how coloured each channel's noise is."""
    knees, finest = levels.knees - at_knee, levels.finest
    coloured = ((knees - finest) / _NEARLY_WHITE - 1).clamp(0, 1)
    top = torch.cat([knees[:, :1] + _LUMA_MARGIN, knees[:, 1:] + _COLOUR_MARGIN], 1)[..., None]
    shaped = (levels.quiet + _FINE_MARGIN).minimum(top)
    log_levels = (finest - in_finest)[..., None].lerp(shaped, coloured[..., None])
    return log_levels.maximum(log_levels.amax((1, 2), keepdim=True) + math.log(_FAINTEST)), coloured


def _principal_colours(details: Tensor) -> Tensor:
    """Of the detail, with blocks of high energy scaled down so that a few edges do not decide."""
    norms = torch.linalg.vector_norm(details, dim=(1, 3), keepdim=True)
    rows = (details / norms.clamp_min(1).sqrt()).flatten(2)
    return principal_axes(rows)
