"""The noise's spectrum in each principal colour, from the quietest blocks.

What those hold is noise, and texture that no block escapes. Three signs tell how much is texture:

    rise        Noise is a floor under the blocks' energies, so the next quietest blocks are hardly louder.
    slope       A sensor's noise levels off towards low frequencies, and a scene does not.
    greyness    A sensor's noise is nearly as strong in colour as in brightness, and a scene's detail is not.

The noise is taken to be level below a knee, at what is measured there times exp(−doubt). If that is no more than the
finest band holds, the noise is white. The weights were fitted on 440 crops of 13 pictures: clean, with white or
filtered noise, and through simulated cameras.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from .._statistics import interpolate, quantile
from ._blocks import Blocks, frequencies, if_enough

_EDGES = (0.05, 0.14, 0.21, 0.3, 0.4, 0.55, 0.72, 0.92, 1.12, 1.42)  # of the rings, over Nyquist's frequency
_KNEE, _COLOUR_KNEE, _FINEST = slice(2, 4), slice(1, 3), slice(7, 9)  # rings
_QUIETEST, _QUIET, _NEXT, _LOUD = (0, 0.04), (0, 0.12), (0.12, 0.3), (0.6, 1)  # shares of the blocks
_FEWEST = 400  # blocks; of fewer, the quiet shares grow
_BY_RISE, _BY_ALL_SIGNS, _IN_FINEST = 1.3, 2.6, 0.25  # the doubt
_LOPSIDED = 4.0  # times the energy of one half, which noise does not put into the other
_HARMLESS = 0.024  # of the range: doubt stops at this level, at which even a clean picture comes to no harm
_ALWAYS = 0.7  # this much doubt applies below that level too
_MOST_DOUBT = 4.0
_GREY = 2.0  # log of brightness noise over colour noise, at which colour says nothing more
_NEARLY_WHITE, _COLOURED = 0.15, 0.45  # log of the knee's level over the finest band's
# In log level: the quietest blocks understate real noise, and noise left in costs more than detail taken out.
_LUMA_MARGIN, _COLOUR_MARGIN, _FINE_MARGIN = 0.3, 0.65, 0.25
_DEPTH = 2.3  # the most that the log level falls from its top
_FAINTEST = 1e-3  # of a colour's level to the first's


class Spectrum(NamedTuple):
    basis: Tensor  # (B, C, C), with a principal colour in each row
    log_levels: Tensor  # (B, C, rings): the standard deviation of an orthonormal coefficient
    powers: Tensor  # (B, C): the noise's variance, without the margins
    coloured: Tensor  # (B,): from 0 for white noise to 1
    doubt: Tensor  # (B,): by how much texture lowered the log level

    def levels(self, height: int, width: int, zoom: float = 1) -> Tensor:
        """For the DCT of an image of that size, each of whose pixels spans ``zoom``: (B, C, height, width)."""
        edges = self.log_levels.new_tensor(_EDGES)
        centres = (edges[1:] + edges[:-1]) / 2
        radii = (frequencies(height, width, edges) / zoom).clamp(centres[0], centres[-1]).flatten()
        rings = self.log_levels.shape
        return (
            interpolate(radii.expand(*rings[:2], -1), centres.expand(rings), self.log_levels)
            .exp()
            .unflatten(-1, (height, width))
        )


def fit_spectrum(blocks: Blocks, contrast: Tensor) -> Spectrum:
    """``contrast``, (B, 1), is the image's range in the units of the blocks."""
    alive = blocks.usable.any(-1, keepdim=True)
    usable = if_enough((blocks.usable | ~alive).all(1), blocks.usable.any(1))
    basis = _principal_colours(blocks.details * usable[:, None, :, None])
    details = (basis @ blocks.details.flatten(2)).view_as(blocks.details)
    quietest, quiet, following, loud = _log_levels(blocks._replace(details=details, usable=usable[:, None]))

    luma, colours = quiet[:, :1], quiet[:, 1:]
    rise = (following - quietest)[..., 1:6].mean(-1).clamp_min(0)
    floorless = rise / ((loud - quiet)[..., :5].mean(-1).clamp_min(0) + 0.2)
    slope = (luma[..., 1] - luma[..., 3:5].mean(-1)).clamp_min(0)
    greyness = (
        (luma[..., _COLOUR_KNEE].mean(-1) - colours[..., _COLOUR_KNEE].mean((1, 2))[:, None])
        .nan_to_num(_GREY)
        .clamp(0, _GREY)
    )
    doubt = (_BY_RISE * rise[:, :1] + _BY_ALL_SIGNS * floorless[:, :1] * slope * greyness).clamp_max(_MOST_DOUBT)

    knee = luma[..., _KNEE].mean(-1)
    doubt = doubt.minimum((knee - (_HARMLESS * contrast).log()).clamp_min(_ALWAYS))
    luma_top = knee - doubt
    top = torch.cat([luma_top + _LUMA_MARGIN, colours[..., _COLOUR_KNEE].mean(-1) - doubt / 2 + _COLOUR_MARGIN], 1)
    finest = quiet[..., _FINEST].mean(-1)
    white = finest - _IN_FINEST * floorless * greyness * (quiet[..., _KNEE].mean(-1) - finest).clamp_min(0)
    above = torch.cat([luma_top, top[:, 1:] - _COLOUR_MARGIN], 1) - finest
    coloured = ((above - _NEARLY_WHITE) / (_COLOURED - _NEARLY_WHITE)).clamp(0, 1)
    shaped = (quiet + _FINE_MARGIN).clamp(top[..., None] - _DEPTH, top[..., None])
    log_levels = white[..., None].lerp(shaped, coloured[..., None])
    log_levels = log_levels.maximum(log_levels.amax((1, 2), keepdim=True) + math.log(_FAINTEST))
    rings = _rings(blocks).sum((0, 2))
    powers = (2 * (log_levels - _LUMA_MARGIN * coloured[..., None])).exp() @ (rings / rings.sum())
    return Spectrum(basis, log_levels, powers, coloured.amax(1), (finest - white).lerp(doubt, coloured)[:, 0])


def _principal_colours(details: Tensor) -> Tensor:
    """Of the detail, with loud blocks turned down so that a few edges do not decide."""
    norms = torch.linalg.vector_norm(details, dim=(1, 3), keepdim=True)
    rows = (details / norms.clamp_min(1).sqrt()).flatten(2)
    return torch.linalg.eigh(rows @ rows.mT).eigenvectors.flip(-1).mT


def _rings(blocks: Blocks) -> Tensor:
    """Which coefficients each half has in each ring: (2, rings, size²)."""
    edges = blocks.details.new_tensor(_EDGES)[:, None]
    return blocks.halves[:, None] * ((blocks.frequencies >= edges[:-1]) & (blocks.frequencies < edges[1:]))


def _log_levels(blocks: Blocks) -> list[Tensor]:
    """Each ring's, (B, C, rings), in each of the four shares of the blocks."""
    rings = _rings(blocks)
    sizes = rings.sum((0, 2))
    energies = (blocks.details.square() @ rings.flatten(0, 1).T).unflatten(-1, (2, -1)).movedim(-2, 0)
    count = blocks.usable.sum(-1, keepdim=True)
    usual = quantile(energies.sum(0).mT, 0.5, blocks.usable[..., None, :]).mT / sizes
    loudness = (energies / floored(usual)).sum(-1) / rings.sum((1, 2)).view(2, 1, 1, 1)
    loudness = loudness.maximum(loudness.flip(0) / _LOPSIDED)
    loudness = (loudness + loudness.mean(2, keepdim=True)).where(blocks.usable, torch.inf)
    ranked = energies.flip(0).take_along_dim(loudness.argsort()[..., None], 3).sum(0) / sizes
    ranks = torch.arange(ranked.shape[2], device=ranked.device)
    stretch = (count * _FEWEST).sqrt().clamp(count, 3 * count)
    levels = []
    for share in (_QUIETEST, _QUIET, _NEXT, _LOUD):
        start, stop = (s * (count if share is _LOUD else stretch) for s in share)
        chosen = ((ranks >= start.floor()) & (ranks < stop)).to(ranked.dtype)
        levels.append(
            ((chosen.unsqueeze(-2) @ ranked)[..., 0, :] / chosen.sum(-1, keepdim=True)).nan_to_num(0).add(1e-12).log()
            / 2
        )
    return levels
