"""From a score for each weight to the masks of those to prune, in each pattern."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..measures._magnitudes import peak
from ._selection import Weight
from ._shards import Layout, across, before_this_rank, channel_norms, own_range, shard_of

_DIGIT = 16  # bits of a float32 that one histogram resolves


def lowest(scores: Sequence[Tensor], count: int, layout: Layout) -> list[Tensor]:
    """Mark exactly the ``count`` lowest scores over all tensors and ranks. Ties go to the earlier entry.

    Floats ≥ 0 sort like their bits, so two histograms find the threshold without sorting or gathering.
    """
    keys = [score.reshape(-1).view(torch.int32) for score in scores]

    def digit_of_rank(digits: list[Tensor], rank: int) -> tuple[int, int]:
        bins = layout([torch.bincount(part, minlength=2**_DIGIT) for part in digits], "sum")
        below = bins.cumsum(0) < rank
        digit, passed = torch.stack([below.sum(), (bins * below).sum()]).tolist()
        return digit, rank - passed

    upper = [key >> _DIGIT for key in keys]
    high, count = digit_of_rank(upper, count)
    low, count = digit_of_rank([key[up == high] % 2**_DIGIT for key, up in zip(keys, upper)], count)
    threshold = high << _DIGIT | low

    masks = []
    ties_left: Tensor | int = count
    for key, score, shard in zip(keys, scores, layout.shards):
        mask = key < threshold
        tied = (key == threshold).nonzero().flatten()
        here = tied.new_full((), len(tied))
        mask[tied] = torch.arange(len(tied), device=key.device) < ties_left - before_this_rank(here, shard)
        ties_left = ties_left - across(here, shard).to("cpu")
        masks.append(mask.view(score.shape))
    return masks


def unstructured(weights: Sequence[Weight], scores: list[Tensor], share: float) -> list[Tensor]:
    layout = Layout([weight.parameter for weight in weights])
    for score, shard in zip(scores, layout.shards):
        best = across(peak(score, None), shard, "max")
        score.masked_fill_((score == best) & (best > 0), math.inf)  # an emptied layer would cut the network
    return lowest(scores, _count(weights, share), layout)


def two_of_four(weights: Sequence[Weight], scores: list[Tensor], share: float) -> list[Tensor]:
    """Only the lower two of each four inputs may go, so at a share of ½ just those have gone."""
    candidates = []
    for score in scores:
        fours = score.unflatten(1, (score.shape[1] // 4, 4))
        better_two = fours.argsort(dim=2, stable=True)[:, :, 2:]
        candidates.append(fours.scatter(2, better_two, math.inf).flatten(1, 2))
    return lowest(candidates, _count(weights, share), Layout([weight.parameter for weight in weights]))


def by_channel(weights: Sequence[Weight], scores: list[Tensor], share: float) -> list[Tensor]:
    """Each layer loses the same share of its output channels, and keeps at least one."""
    masks = []
    for (_, parameter, axis), score in zip(weights, scores):
        length, shard = parameter.shape[axis], shard_of(parameter)
        ranks = channel_norms(score, length, axis, shard).argsort(stable=True).argsort()
        pruned = (ranks < min(round(share * length), length - 1))[own_range(length, axis, shard)]
        masks.append(pruned.view([len(pruned) if d == axis else 1 for d in range(score.ndim)]))
    return masks


def _count(weights: Sequence[Weight], share: float) -> int:
    return round(share * sum(weight.parameter.numel() for weight in weights))


PATTERNS = {"unstructured": unstructured, "channel": by_channel, "2:4": two_of_four}
