"""Find the lowest scores of a whole model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._shards import Shards, across, alike, before_this_rank

_DIGIT = 16  # bits of a float32 that one histogram resolves


def lowest(scores: Sequence[Tensor], count: int, parameters: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Mark exactly the ``count`` lowest scores over all tensors and ranks, and give the highest of them.

    Floats ≥ 0 sort like their bits, so two histograms find the threshold without sorting or gathering. Ties go to
    the earlier entry. The scores are joined, so that more tensors need no more host synchronisations.
    """
    groups = alike(parameters)
    shards = Shards([parameters[places[0]] for places in groups])
    keys = [torch.cat([scores[place].reshape(-1) for place in places]).view(torch.int32) for places in groups]

    def digit_of_rank(digits: list[Tensor], rank: Tensor | int) -> tuple[Tensor, Tensor]:
        bins = shards([torch.bincount(part, minlength=2**_DIGIT) for part in digits], "sum")
        below = bins.cumsum(0) < rank
        return below.sum().int(), rank - (bins * below).sum()

    upper = [key >> _DIGIT for key in keys]
    high, rank = digit_of_rank(upper, count)
    near = [(up == high.to(up.device)).nonzero().flatten() for up in upper]
    low, ties_left = digit_of_rank([key[places] % 2**_DIGIT for key, places in zip(keys, near)], rank)
    threshold = high << _DIGIT | low

    masks: dict[int, Tensor] = {}
    for key, places, group, shard in zip(keys, near, groups, shards.shards):
        mask, tied = key < threshold.to(key.device), key[places] == threshold.to(key.device)
        here, ties_left = tied.sum(), ties_left.to(key.device)
        mask[places] |= tied & (tied.cumsum(0) <= ties_left - before_this_rank(here, shard))
        ties_left = ties_left - across(here, shard)
        masks |= dict(zip(group, mask.split([scores[place].numel() for place in group])))
    return [masks[place].view(score.shape) for place, score in enumerate(scores)], threshold.view(torch.float32)
