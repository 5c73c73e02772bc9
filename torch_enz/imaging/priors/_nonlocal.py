"""Shrink the singular values of groups of similar patches, in rounds. The noise has σ = 1 here.

Each round puts back part of what was removed, x + δ(y − x), applies the entropy prox to each group less its mean, and
averages the patches. The scheme is that of Gu, Zhang, Zuo and Feng (CVPR 2014), who shrink by a weighted nuclear norm.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._chunks import per_chunk
from ._patches import similar
from ._spectral_prox import spectral_prox

_GROUP = 32
_RADIUS = 16
_NOISE_IN_MATCHING = 0.1  # the fraction of the noisy image in what is matched, which keeps faint texture in sight


class Round(NamedTuple):
    feedback: float  # δ
    noise: float  # what is then taken to be left
    threshold: float  # of the prox, and its C, over the largest singular value of that noise
    scale: float
    taper: float  # how much less a patch's rim counts than its centre


_FIRST = Round(feedback=1.0, noise=1.0, threshold=0.38, scale=3.0, taper=8.0)
_MIDDLE = Round(feedback=0.25, noise=0.305, threshold=0.3, scale=1.95, taper=6.0)
_LAST = Round(feedback=0.13, noise=0.285, threshold=0.22, scale=1.7, taper=1.0)


@dataclass(frozen=True)
class Nonlocal:
    size: int
    stride: int  # between references; 1 less in the last round, whose averaging the result keeps
    rounds: int

    @classmethod
    def for_contrast(cls, contrast: float) -> "Nonlocal":
        """``contrast`` is the noisy image's standard deviation. Stronger noise needs larger patches."""
        if contrast > 6:
            return cls(size=5, stride=4, rounds=4)
        return cls(size=6, stride=5, rounds=6) if contrast > 1.8 else cls(size=8, stride=6, rounds=6)

    def __call__(self, noisy: Tensor) -> Tensor:
        """(B, C, H, W) -> (B, C, H, W). The channels share their groups; the first should hold the most detail."""
        image = noisy
        for index, setting in enumerate([_FIRST, *[_MIDDLE] * (self.rounds - 2), _LAST]):
            stride = self.stride - (setting is _LAST)
            image = self.one_round(image, noisy, setting, stride, index)
        return image

    def one_round(self, image: Tensor, noisy: Tensor, setting: Round, stride: int, index: int) -> Tensor:
        """From the estimate ``image`` to the next. ``index`` shifts the grid of references."""
        size, offset = min(self.size, *image.shape[2:]), (index * stride // 2 + index // 2) % stride
        guide = image.lerp(noisy, _NOISE_IN_MATCHING)
        groups = similar(guide, size, _GROUP, min(stride, size), offset, _RADIUS)
        count, steps = groups.shape[1], torch.arange(size, device=image.device)
        within = (steps[:, None] * image.shape[-1] + steps).flatten()
        unit = setting.noise * (math.sqrt(count) + size)
        bell = torch.exp(-setting.taper * ((steps - (size - 1) / 2) / size) ** 2).to(image.dtype)
        window = bell.outer(bell).flatten()

        sources = image.lerp(noisy, setting.feedback).transpose(0, 1).flatten(1).contiguous()
        totals, votes = torch.zeros_like(sources), torch.zeros_like(sources)
        for some in groups.split(per_chunk(image, count * size**2)):
            pixels = (some[..., None] + within).flatten()
            for source, total, vote in zip(sources, totals, votes):
                matrices = source.index_select(0, pixels).view(*some.shape, -1)
                mean = matrices.mean(1, keepdim=True)
                shrunk, rank = spectral_prox(matrices.sub_(mean), unit, setting.threshold, setting.scale)
                trust = 1 / (1 + rank.clamp_min(0))  # the noise that a group keeps goes with its rank
                total.scatter_add_(0, pixels, shrunk.add_(mean).mul_(trust[:, None, None] * window).flatten())
                vote.scatter_add_(0, some.flatten(), trust[:, None].expand_as(some).flatten())
        weights = _spread(_spread(votes, bell, 1), bell, image.shape[-1])
        # In a flat region a tie may leave a pixel in no group.
        result = torch.where(weights > 0, totals / weights, sources)
        return result.view(image.transpose(0, 1).shape).transpose(0, 1)


def _spread(votes: Tensor, bell: Tensor, step: int) -> Tensor:
    """From each patch's first pixel to the others along one axis."""
    spread = torch.zeros_like(votes)
    for index, weight in enumerate(bell):
        spread[:, index * step :].addcmul_(votes[:, : votes.shape[1] - index * step], weight)
    return spread
