"""Shrink the singular values of groups of similar patches, in rounds. The noise has σ = 1 here."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._patches import cut, paste, similar
from ._spectral_prox import spectral_prox

_GROUP = 32
_RADIUS = 16
_GROUPS_AT_ONCE = 512


class _Round(NamedTuple):
    feedback: float  # the share of what has been removed that is put back first
    noise: float  # what is then taken to be left
    threshold: float  # of the prox, and its C, over the largest singular value of that noise
    scale: float
    taper: float  # how much less a patch's rim counts than its centre


_FIRST = _Round(feedback=1.0, noise=1.0, threshold=0.38, scale=3.0, taper=8.0)
_MIDDLE = _Round(feedback=0.25, noise=0.305, threshold=0.3, scale=1.95, taper=6.0)
_LAST = _Round(feedback=0.13, noise=0.285, threshold=0.22, scale=1.7, taper=1.0)


@dataclass(frozen=True)
class Nonlocal:
    size: int
    stride: int
    rounds: int

    @classmethod
    def for_contrast(cls, contrast: float) -> "Nonlocal":
        """``contrast`` is the noisy image's standard deviation. Stronger noise needs larger patches."""
        if contrast > 6:
            return cls(size=5, stride=3, rounds=4)
        return cls(size=6, stride=4, rounds=6) if contrast > 1.8 else cls(size=8, stride=4, rounds=6)

    def __call__(self, noisy: Tensor) -> Tensor:
        """(C, H, W) -> (C, H, W). The channels share their groups."""
        image = noisy
        for index, setting in enumerate([_FIRST, *[_MIDDLE] * (self.rounds - 2), _LAST]):
            image = self._round(image, noisy, setting, offset=(index * self.stride // 2 + index // 2) % self.stride)
        return image

    def _round(self, image: Tensor, noisy: Tensor, setting: _Round, offset: int) -> Tensor:
        size = min(self.size, *image.shape[1:])
        groups = similar(image.lerp(noisy, 0.1), size, _GROUP, min(self.stride, size), offset, _RADIUS)
        count, source = groups.shape[1], image.lerp(noisy, setting.feedback)
        unit = setting.noise * (math.sqrt(count) + size)
        offsets = (torch.arange(size, dtype=image.dtype, device=image.device) - (size - 1) / 2) / size
        window = torch.exp(-setting.taper * (offsets[:, None] ** 2 + offsets**2))

        channels = []
        for channel in source.split(1):
            patches = cut(channel, size)
            sums, votes = torch.zeros_like(patches), patches.new_zeros(len(patches))
            for some in groups.split(_GROUPS_AT_ONCE if image.is_cpu else len(groups)):
                rows = some.flatten()
                matrices = patches.index_select(0, rows).unflatten(0, some.shape)
                mean = matrices.mean(1, keepdim=True)
                shrunk, rank = spectral_prox(matrices.sub_(mean), unit, setting.threshold, setting.scale)
                trust = (1 + rank.clamp_min(0)) ** -0.6  # a group of low rank keeps less noise
                sums.index_add_(0, rows, shrunk.add_(mean).mul_(trust[:, None, None]).flatten(0, 1))
                votes.index_add_(0, rows, trust.repeat_interleave(count))
            total = paste(sums.mul_(window.flatten()), size, image.shape)
            weight = paste(torch.mul(votes[:, None], window.flatten(), out=sums), size, image.shape)
            # In a flat region a tie may leave a pixel in no group.
            channels.append(torch.where(weight > 0, total / weight, channel))
        return torch.cat(channels)
