"""The noise's spectrum in each principal colour, from the quietest blocks.

It is measured in rings of frequency, and taken to be level below a knee. A spectrum that falls with frequency is either
correlated noise, or texture that no block escapes above a floor of white noise. That floor lies below the finest rings
by a multiple of the final fall. A logistic model gives the probability of texture, and the log levels move that far
towards the floor. Its signs are:

    colour noise  A scene has little fine detail in colour, so much of it speaks for noise. Little of it says nothing,
                  since cameras remove colour noise from their JPEGs.
    sparsity      Noise is Gaussian. Edges are sparse among the differences, and a grating among the cosines.
                  Clipped noise is slightly sparse too, so slight sparsity counts only if the blocks differ in level.
    slope         A sensor's noise levels off towards low frequencies, and a scene does not.
    final fall    Demosaicing and JPEG cut the highest frequencies more sharply than a scene's fade.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._numerics import table_like
from ...measures._magnitudes import floored
from .._statistics import interpolate, principal_axes, quantile, turned, weighted_mean
from ._blocks import Blocks, cosines, frequencies, if_enough

_EDGES = (0.05, 0.14, 0.21, 0.3, 0.4, 0.55, 0.72, 0.92, 1.12, 1.42)  # of the rings, over Nyquist's frequency
_KNEE = slice(2, 4)  # the rings in which correlated noise levels off
_COLOUR_KNEE = slice(1, 3)  # the same beyond the first colour
_FINEST = slice(7, 9)
_QUIET = 0.12  # the fraction of the blocks in which the levels are measured
_QUIETER = 0.3  # the same for the sparsity, and for the rise of the levels
_NEARLY_WHITE = 0.15  # noise is white if its knee is less than this above its finest rings, in log level
_MARGIN = 0.3  # added to the log level of correlated noise, which the quietest blocks understate
_FAINTEST = 1e-3  # no level is taken to be below this fraction of the highest


class Weights(NamedTuple):
    """The logistic model's coefficients, and the depth of the floor as a multiple of the final fall."""

    constant: float
    colour_noise: float
    sparsity: float
    slope: float
    final_fall: float
    floor: float


WEIGHTS = Weights(-1.1, 7.3, 230.0, 9.1, -5.6, 1.8)  # `benchmarks/refit.py texture` refits these


class Spectrum(NamedTuple):
    basis: Tensor  # (B, C, C), with a principal colour in each row
    log_levels: Tensor  # (B, C, rings): the standard deviation of an orthonormal coefficient
    powers: Tensor  # (B, C): the noise's variance, without the margin
    coloured: Tensor  # (B,): from 0 for white noise to 1
    grain: Tensor  # (B,): the first colour's root mean square with its texture, over the noise's in all colours
    texture: Tensor  # (B,): the fraction of its level in the finest rings that is put down to texture

    def levels(self, height: int, width: int, zoom: float = 1) -> Tensor:
        """For the DCT of an image of that size, each of whose pixels spans ``zoom``: (B, C, height, width)."""
        edges = table_like(_EDGES, self.log_levels)
        centres = (edges[1:] + edges[:-1]) / 2
        radii = (frequencies(height, width, edges) / zoom).clamp(centres[0], centres[-1]).flatten()
        shape = self.log_levels.shape
        log_levels = interpolate(radii.expand(*shape[:2], -1), centres.expand(shape), self.log_levels)
        return log_levels.exp().unflatten(-1, (height, width))


def fit_spectrum(blocks: Blocks) -> Spectrum:
    blocks, basis = _in_principal_colours(blocks)
    quiet, rise = _quiet_levels(blocks)
    knees = torch.cat([quiet[:, :1, _KNEE].mean(-1), quiet[:, 1:, _COLOUR_KNEE].mean(-1)], 1)
    finest = quiet[..., _FINEST].mean(-1)
    final_fall = quiet[..., 5:7].mean(-1) - finest
    sparsity = _sparsity(blocks)
    probability = torch.sigmoid(
        WEIGHTS.constant
        + WEIGHTS.colour_noise * (finest - knees[:, -1:]).clamp_max(0) * (quiet.shape[1] > 1)
        + WEIGHTS.sparsity * sparsity * (sparsity + rise).clamp_min(0)
        + WEIGHTS.slope * (quiet[..., 1] - quiet[..., 3:5].mean(-1))
        + WEIGHTS.final_fall * final_fall
    )
    floor = finest - WEIGHTS.floor * final_fall.clamp_min(0)
    noise_knees = knees - probability * (knees.maximum(finest) - floor)
    coloured = ((noise_knees - finest) / _NEARLY_WHITE - 1).clamp(0, 1)[..., None]
    log_levels = finest.lerp(floor, probability)[..., None].lerp(quiet.minimum(noise_knees[..., None]), coloured)
    log_levels = log_levels.maximum(log_levels.amax((1, 2), keepdim=True) + math.log(_FAINTEST))

    sizes = _rings(blocks).sum((0, 2))
    powers, with_texture = (
        (2 * t).exp() @ (sizes / sizes.sum()) for t in (log_levels, quiet.minimum(knees[..., None]))
    )
    grain = (with_texture[:, 0] / powers.mean(1)).sqrt()
    log_levels = log_levels + _MARGIN * coloured
    texture = 1 - (log_levels - quiet)[:, 0, _FINEST].mean(-1).exp()
    return Spectrum(basis, log_levels, powers, coloured.amax((1, 2)), grain, texture)


def _in_principal_colours(blocks: Blocks) -> tuple[Blocks, Tensor]:
    """The blocks, and the basis of their colours."""
    alive = blocks.usable.any(-1, keepdim=True)
    usable = if_enough((blocks.usable | ~alive).all(1), blocks.usable.any(1))
    basis = principal_axes((blocks.details * usable[:, None, :, None]).flatten(2))
    return blocks._replace(details=turned(basis, blocks.details), usable=usable[:, None]), basis


def _rings(blocks: Blocks) -> Tensor:
    """Which coefficients each half of a block has in each ring: (2, rings, size²)."""
    edges = table_like(_EDGES, blocks.details)[:, None]
    return blocks.halves[:, None] * ((blocks.frequencies >= edges[:-1]) & (blocks.frequencies < edges[1:]))


def _quiet_levels(blocks: Blocks) -> tuple[Tensor, Tensor]:
    """The quiet blocks' log levels, (B, C, rings), and the rise from the quietest blocks to the next, (B, C).

    Each half of a block is ranked by the energy of the other half.
    """
    members = _rings(blocks)
    sizes = members.sum((0, 2))
    energies = (blocks.details.square() @ members.flatten(0, 1).T).unflatten(-1, (2, -1)).movedim(-2, 0)
    usual = quantile(energies.sum(0).mT, 0.5, blocks.usable[..., None, :]).mT / sizes
    energy = (energies / floored(usual)).sum(-1) / members.sum((1, 2)).view(2, 1, 1, 1)
    energy = (energy + energy.mean(2, keepdim=True)).where(blocks.usable, torch.inf)
    ranked = energies.flip(0).take_along_dim(energy.argsort()[..., None], 3).sum(0) / sizes
    ranks = torch.arange(ranked.shape[2], device=ranked.device) / blocks.usable.sum(-1, keepdim=True)

    def log_levels(chosen: Tensor) -> Tensor:
        return weighted_mean(ranked.mT, chosen[:, :, None])[..., 0].nan_to_num(0).add(1e-12).log() / 2

    rise = log_levels((ranks >= _QUIET) & (ranks < _QUIETER)) - log_levels(ranks < _QUIET / 3)
    return log_levels(ranks < _QUIET), rise[..., 1:6].mean(-1)


def _sparsity(blocks: Blocks) -> Tensor:
    """Of the first colour's quieter blocks: log ‖v‖₂ / ‖v‖₁ less a Gaussian's, in the sparser of two bases."""
    details = blocks.details[:, 0]
    size = math.isqrt(details.shape[-1])
    energies = details.square().sum(-1)
    quieter = blocks.usable[:, 0] & (energies <= quantile(energies, _QUIETER, blocks.usable[:, 0]))
    basis = cosines(size, details)
    pixels = basis.T @ details.unflatten(-1, (size, size)) @ basis
    differences = torch.cat([pixels.diff(dim=axis).flatten(-2) for axis in (-2, -1)], -1)
    knee = _rings(blocks)[:, _KNEE].sum((0, 1))
    sparsities = []
    for values, counted in ((differences, torch.ones_like(differences[0, 0])), (details, knee)):
        squares, sizes = (v @ (counted / counted.sum()) for v in (values.square(), values.abs()))
        ratios = squares.sqrt() / floored(sizes) * math.sqrt(2 / math.pi)
        sparsities.append(weighted_mean(floored(ratios).log().clamp_min(-1), quieter))
    return torch.maximum(*sparsities).nan_to_num(0)
