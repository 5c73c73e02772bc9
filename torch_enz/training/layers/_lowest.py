"""Find the lowest scores of a whole model."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from ..._utils._chunks import bundles, join, row_slices
from ._shards import Shards, across, alike, before_this_rank

_DIGIT = 16  # bits of a float32 that one histogram resolves


def lowest(scores: Sequence[Tensor], count: int, parameters: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Mark exactly the ``count`` lowest scores over all tensors and ranks, and give the highest of them.

    Floats ≥ 0 sort like their bits, so two histograms find the threshold without sorting or gathering. Ties go to
    the earlier entry. Small tensors are joined, so that more of them need no more host synchronisations.
    """
    groups = alike(parameters)
    shards = Shards([parameters[places[0]] for places in groups])

    def digit_of_rank(digits: list[Iterable[Tensor]], rank: Tensor | int) -> tuple[Tensor, Tensor]:
        bins = shards(
            [reduce(Tensor.add_, (part.bincount(minlength=2**_DIGIT) for part in own)) for own in digits], "sum"
        )
        below = bins.cumsum(0) < rank
        return below.sum().int(), rank - (bins * below).sum()

    def keys(group: list[int]) -> Iterator[Tensor]:
        return _joined(scores[place].reshape(-1).view(torch.int32) for place in group)

    def lower_digits(key: Tensor) -> Tensor:
        return key[key >> _DIGIT == high.to(key.device)] % 2**_DIGIT

    high, rank = digit_of_rank([(key >> _DIGIT for key in keys(group)) for group in groups], count)
    near = [list(map(lower_digits, keys(group))) for group in groups]
    low, ties_left = digit_of_rank([*near], rank)
    threshold = high << _DIGIT | low

    masks: dict[int, Tensor] = {}
    for group, digits, shard in zip(groups, near, shards.shards):
        device = scores[group[0]].device
        sizes = [scores[place].numel() for place in group]
        here = torch.stack([(part == low.to(device)).sum() for part in digits]).sum()
        ties_left = ties_left.to(device)
        whole = here.new_empty(sum(sizes), dtype=torch.bool)
        start = 0
        allowed = ties_left - before_this_rank(here, shard)
        for key in keys(group):
            mask = torch.lt(key, threshold.to(device), out=whole[start : start + len(key)])
            tied = (key == threshold.to(device)).nonzero().flatten()
            mask[tied] = torch.arange(len(tied), device=device) < allowed
            start = start + len(key)
            allowed = allowed - len(tied)
        ties_left = ties_left - across(here, shard)
        masks |= dict(zip(group, whole.split(sizes)))
    return [masks[place].view(score.shape) for place, score in enumerate(scores)], threshold.view(torch.float32)


def _joined(vectors: Iterable[Tensor]) -> Iterator[Tensor]:
    """All their entries in order, in chunks."""
    parts = [vector[rows] for vector in vectors for rows in row_slices(vector)]
    return (join(parts[bundle]) for bundle in bundles(parts))
