"""Find the lowest scores of a whole model."""

import struct
from collections.abc import Sequence

import torch
from torch import Tensor

from ._shards import Shards, across, before_this_rank

_DIGIT = 16  # bits of a float32 that one histogram resolves


def lowest(scores: Sequence[Tensor], count: int, shards: Shards) -> tuple[list[Tensor], float]:
    """Mark exactly the ``count`` lowest scores over all tensors and ranks, and give the highest of them.

    Floats ≥ 0 sort like their bits, so two histograms find the threshold without sorting or gathering.
    Ties go to the earlier entry.
    """
    keys = [score.reshape(-1).view(torch.int32) for score in scores]

    def digit_of_rank(digits: list[Tensor], rank: int) -> tuple[int, int]:
        bins = shards([torch.bincount(part, minlength=2**_DIGIT) for part in digits], "sum")
        below = bins.cumsum(0) < rank
        digit, passed = torch.stack([below.sum(), (bins * below).sum()]).tolist()
        return digit, rank - passed

    upper = [key >> _DIGIT for key in keys]
    high, count = digit_of_rank(upper, count)
    low, count = digit_of_rank([key[up == high] % 2**_DIGIT for key, up in zip(keys, upper)], count)
    threshold = high << _DIGIT | low

    masks = []
    ties_left: Tensor | int = count
    for key, score, shard in zip(keys, scores, shards.shards):
        mask = key < threshold
        tied = (key == threshold).nonzero().flatten()
        here = tied.new_full((), len(tied))
        mask[tied] = torch.arange(len(tied), device=key.device) < ties_left - before_this_rank(here, shard)
        ties_left = ties_left - across(here, shard).to("cpu")
        masks.append(mask.view(score.shape))
    return masks, struct.unpack("f", struct.pack("i", threshold))[0]
