"""Shrink the singular values of groups of similar patches, in rounds. The noise has σ = 1 here.

Each round puts back part of what was removed, x + δ(y − x), applies the entropy prox to each group less its mean, and
averages the patches. The scheme is that of Gu, Zhang, Zuo and Feng (CVPR 2014), who shrink by a weighted nuclear norm.

A patch is named by the flat index of its first pixel in a (B, H, W) batch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..._utils._chunks import per_chunk
from ._spectral_prox import spectral_prox

_ROUNDS = 5
_STRIDE = 4  # between the reference patches, each of which gathers a group
_TAPER = 5.0  # how much less a patch's rim counts than its centre
_GROUP = 32  # patches
_RADIUS = 16  # of the search around a reference
_NOISE_IN_MATCHING = 0.1  # the fraction of the noisy image in what is matched, which keeps faint texture in sight
_BLOCK = 6  # references along each side of a block, which shares one search window
# Of this many candidates only the nearest may enter a group. That costs 4% of a group, and saves most of the sorting.
_BIN = 8


class Round(NamedTuple):
    size: int  # pixels along the side of a patch
    feedback: float  # δ
    noise: float  # the σ that is then taken to be left
    threshold: float  # that of the prox, in units of the largest singular value of that noise
    scale: float  # C, in the same units


_FIRST = Round(size=6, feedback=1.0, noise=1.0, threshold=0.38, scale=3.0)
_LATER = Round(size=6, feedback=0.25, noise=0.305, threshold=0.3, scale=1.95)


def denoise_nonlocal(noisy: Tensor) -> Tensor:
    """(B, C, H, W) -> (B, C, H, W). The channels share their groups; the first should hold the most detail."""
    image = noisy
    for index in range(_ROUNDS):
        image = one_round(image, noisy, _LATER if index else _FIRST, index)
    return image


def one_round(image: Tensor, noisy: Tensor, setting: Round, index: int) -> Tensor:
    """From the estimate ``image`` to the next. ``index`` shifts the grid of references."""
    size = min(setting.size, *image.shape[2:])
    offset = (index * _STRIDE // 2 + index // 2) % _STRIDE
    guide = image.lerp(noisy, _NOISE_IN_MATCHING)
    groups = similar(guide, size, _GROUP, min(_STRIDE, size), offset, _RADIUS)
    count = groups.shape[1]
    steps = torch.arange(size, device=image.device)
    within = (steps[:, None] * image.shape[-1] + steps).flatten()
    unit = setting.noise * (math.sqrt(count) + size)
    bell = torch.exp(-_TAPER * ((steps.to(image.dtype) - (size - 1) / 2) / size) ** 2)
    window = bell.outer(bell).flatten()

    sources = image.lerp(noisy, setting.feedback).transpose(0, 1).flatten(1).contiguous()
    totals = torch.zeros_like(sources)
    votes = torch.zeros_like(sources)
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


def similar(image: Tensor, size: int, count: int, stride: int, offset: int, radius: int) -> Tensor:
    """For references on a grid in (B, C, H, W), the ``count`` nearest patches: (groups, count)."""
    batch, _, height, width = image.shape
    padded = pad(image - image.mean((2, 3), keepdim=True), (0, size - 1, 0, size - 1))
    planes = padded.unfold(2, size, 1).unfold(3, size, 1)
    # The channels after the first hold little detail, so each patch's mean stands for it.
    means = avg_pool2d(padded[:, 1:], size, 1).mul_(size) if image.shape[1] > 1 else planes[:, :0, ..., 0, 0]
    patches = torch.cat([planes[:, 0].flatten(-2), means.movedim(1, -1)], -1).flatten(0, 2)
    half_squares = torch.linalg.vector_norm(patches, dim=1).square_().div_(2)
    along = [_blocks(length - size + 1, stride, offset, radius, image.device) for length in (height, width)]
    starts = torch.arange(batch, device=image.device).view(-1, 1, 1, 1, 1) * height
    references, windows = (
        ((starts + down[:, None, :, None]) * width + across[:, None, :]).flatten(3).flatten(0, 2)
        for down, across in zip(*along)
    )
    groups = []
    blocks = per_chunk(image, references.shape[1] * windows.shape[1])
    for some, window in zip(references.split(blocks), windows.split(blocks)):
        candidates = patches.index_select(0, window.flatten()).unflatten(0, window.shape)
        nearness = (patches[some] @ candidates.mT).sub_(half_squares.take(window)[:, None])
        best = _highest(nearness, min(count, window.shape[1]))
        groups.append(window.gather(1, best.flatten(1)).view(-1, best.shape[-1]))
    return torch.cat(groups)


def _highest(values: Tensor, count: int) -> Tensor:
    """The indices of nearly the ``count`` highest along the last axis."""
    step = values.shape[-1] // _BIN
    bins = values.shape[-1] - step * (_BIN - 1)  # the rows of the bins overlap by what does not divide
    if step < 4 * count:
        return values.topk(count, sorted=False).indices
    binned = values.unfold(-1, bins, step)
    best = binned.amax(-2).topk(count, sorted=False).indices
    return best + step * binned.gather(-1, best.unsqueeze(-2).expand(*binned.shape[:-1], -1)).max(-2).indices


def _blocks(length: int, stride: int, offset: int, radius: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis: each block's reference positions, which reach both ends, and its window's."""
    needed = math.ceil((length - 1 + offset) / stride) + 1
    blocks = math.ceil(needed / _BLOCK)
    each = math.ceil(needed / blocks)
    references = (torch.arange(blocks * each, device=device) * stride - offset).clamp(0, length - 1).view(blocks, each)
    span = min(length, (each - 1) * stride + 1 + 2 * radius)
    return references, (references[:, :1] - radius).clamp(0, length - span) + torch.arange(span, device=device)
