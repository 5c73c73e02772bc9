"""The levels in rings of frequency, among the blocks with the least energy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from .._statistics import quantile
from ._blocks import Blocks

EDGES = (0.05, 0.14, 0.21, 0.3, 0.4, 0.55, 0.72, 0.92, 1.12, 1.42)  # of the rings, over Nyquist's frequency
KNEE, COLOUR_KNEE, FINEST = slice(2, 4), slice(1, 3), slice(7, 9)  # rings
_QUIETEST, _QUIET, FOLLOWING = (0, 0.04), (0, 0.12), (0.12, 0.3)  # fractions of the blocks


class Levels(NamedTuple):
    """Log standard deviations, (B, C, rings), in each fraction of the blocks."""

    quietest: Tensor
    quiet: Tensor
    following: Tensor

    @property
    def knees(self) -> Tensor:
        """Where the spectrum of correlated noise levels off, which is lower in colour than in brightness."""
        return torch.cat([self.quiet[:, :1, KNEE].mean(-1), self.quiet[:, 1:, COLOUR_KNEE].mean(-1)], 1)

    @property
    def finest(self) -> Tensor:
        return self.quiet[..., FINEST].mean(-1)


def rings(blocks: Blocks) -> Tensor:
    """Which coefficients each half has in each ring: (2, rings, size²)."""
    edges = blocks.details.new_tensor(EDGES)[:, None]
    return blocks.halves[:, None] * ((blocks.frequencies >= edges[:-1]) & (blocks.frequencies < edges[1:]))


def ring_levels(blocks: Blocks) -> Levels:
    members = rings(blocks)
    sizes = members.sum((0, 2))
    energies = (blocks.details.square() @ members.flatten(0, 1).T).unflatten(-1, (2, -1)).movedim(-2, 0)
    count = blocks.usable.sum(-1, keepdim=True)
    usual = quantile(energies.sum(0).mT, 0.5, blocks.usable[..., None, :]).mT / sizes
    energy = (energies / floored(usual)).sum(-1) / members.sum((1, 2)).view(2, 1, 1, 1)
    energy = (energy + energy.mean(2, keepdim=True)).where(blocks.usable, torch.inf)
    ranked = energies.flip(0).take_along_dim(energy.argsort()[..., None], 3).sum(0) / sizes
    ranks = torch.arange(ranked.shape[2], device=ranked.device)
    levels = []
    for fractions in (_QUIETEST, _QUIET, FOLLOWING):
        start, stop = (fraction * count for fraction in fractions)
        chosen = ((ranks >= start.floor()) & (ranks < stop)).to(ranked.dtype)
        levels.append(
            ((chosen.unsqueeze(-2) @ ranked)[..., 0, :] / chosen.sum(-1, keepdim=True)).nan_to_num(0).add(1e-12).log()
            / 2
        )
    return Levels(*levels)
