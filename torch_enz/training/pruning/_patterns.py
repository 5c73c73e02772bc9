"""From a score for each weight to those that are pruned, in each pattern."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored, peak
from ..layers._channels import Channels, warn_left_dense, with_known_layout
from ..layers._lowest import lowest
from ..layers._selection import Weight
from ..layers._shards import across, local, shard_of


class Cut(NamedTuple):
    """The verdict on one tensor. Both broadcast against it."""

    pruned: Tensor
    nearness: Tensor  # the threshold over the score: 0 far above it, and 1 at it or below


class Pattern(ABC):
    """Which sets of zeros are allowed."""

    lets_weights_return = True

    def __init__(self, weights: Sequence[Weight]) -> None:
        self.weights = list(weights)
        self.retired: dict[str, Tensor] = {}  # chosen tensors that it leaves alone, and that a stored state may name

    @abstractmethod
    def cut(self, scores: list[Tensor], share: float) -> list[Cut]:
        """Prune ``share`` of the weights by their ``scores``, which are used up."""

    def present_zeros(self) -> list[Tensor]:
        """The zeros that count as pruned. A tensor of nothing else was initialised so, and has yet to train."""
        parameters = [weight.parameter for weight in self.weights]
        return [(local(p) == 0) & (across(local(p).count_nonzero(), shard_of(p)) > 0) for p in parameters]

    def _lowest(self, scores: list[Tensor], share: float) -> list[Cut]:
        parameters = [weight.parameter for weight in self.weights]
        masks, threshold = lowest(scores, round(share * sum(p.numel() for p in parameters)), parameters)
        return [Cut(mask, _nearness(score, threshold)) for mask, score in zip(masks, scores)]


def _nearness(score: Tensor, threshold: Tensor) -> Tensor:
    return floored(score, score).reciprocal_().mul_(threshold.to(score.device)).nan_to_num_(0).clamp_max_(1)


class Unstructured(Pattern):
    def __init__(self, weights: Sequence[Weight], sparsity: float) -> None:
        super().__init__(weights)
        slices = sum(w.parameter.shape[w.use.normalised] for w in weights if w.use.normalised is not None)
        kept = (1 - sparsity) * sum(weight.parameter.numel() for weight in weights)
        if slices and slices + len(weights) > kept:
            raise ValueError(f"weight_norm needs a weight in each of {slices} slices, and only {kept:.0f} would stay")

    def cut(self, scores: list[Tensor], share: float) -> list[Cut]:
        for weight, score in zip(self.weights, scores):
            # An emptied layer would cut the network, and weight_norm would divide an emptied slice by 0.
            axis = weight.use.normalised
            others = None if axis is None else tuple(d for d in range(score.ndim) if d != axis % score.ndim)
            best = peak(score, others)
            if axis is None:
                best = across(best, shard_of(weight.parameter), "max")
            score.masked_fill_(score == best.where(best > 0, -1), math.inf)
        return self._lowest(scores, share)


class TwoOfFour(Pattern):
    """Only the lower two of each four inputs may go, so at a share of ½ just those have gone."""

    def __init__(self, weights: Sequence[Weight]) -> None:
        known = with_known_layout(weights)
        fitting = [weight for weight in known if _has_fours(weight)]
        if known and not fitting:
            raise ValueError('pattern="2:4" needs a layer whose inputs divide by four, and none is selected')
        # With a norm for each input, a column that loses all its entries would be divided by 0.
        unsafe = [w.name for w in fitting if w.layout and w.use.normalised == w.layout.reduction_axis]
        warn_left_dense(unsafe, "weight_norm runs along their inputs")
        super().__init__([weight for weight in fitting if weight.name not in unsafe])

    def cut(self, scores: list[Tensor], share: float) -> list[Cut]:
        candidates = []
        for weight, score in zip(self.weights, scores):
            axis = weight.layout.reduction_axis if weight.layout else 1
            fours = score.unflatten(axis, (score.shape[axis] // 4, 4))
            better_two = fours.argsort(dim=axis + 1, stable=True).narrow(axis + 1, 2, 2)
            candidates.append(fours.scatter(axis + 1, better_two, math.inf).flatten(axis, axis + 1))
        return self._lowest(candidates, share)


def _has_fours(weight: Weight) -> bool:
    if weight.layout is None:
        return False
    axis, shard = weight.layout.reduction_axis, shard_of(weight.parameter)
    inputs = weight.parameter.shape[axis] // (weight.layout.groups if axis == 0 else 1)
    if inputs % 4 == 0 and shard and shard.axis == axis and math.ceil(inputs / shard.group.size()) % 4:
        raise ValueError(f"{weight.name} is sharded through its groups of four inputs: exclude it")
    return inputs % 4 == 0


class ByChannel(Pattern):
    """Each set of channels loses the same share, and keeps at least one."""

    # Before a normalisation a small filter acts as a large one does, so it cannot fade in or out.
    lets_weights_return = False

    def __init__(self, weights: Sequence[Weight], groups: Sequence[Channels]) -> None:
        super().__init__(weights)
        self.groups = groups
        position = {id(weight.parameter): index for index, weight in enumerate(self.weights)}
        self._places = [[position[id(member.parameter)] for member in group.members] for group in groups]

    def pruned_channels(self, masks: Sequence[Tensor]) -> list[Tensor]:
        """For each set of channels, those that have no entry outside the ``masks``."""
        return [
            group.totals((~masks[i]).float() for i in places).cpu() == 0
            for group, places in zip(self.groups, self._places)
        ]

    def present_zeros(self) -> list[Tensor]:
        zeros = [torch.zeros_like(local(weight.parameter), dtype=torch.bool) for weight in self.weights]
        for group, places in zip(self.groups, self._places):
            empty = group.norms() == 0
            for member, i in zip(group.members, places):
                zeros[i] |= member.spread(empty & ~empty.all())
        return zeros

    def cut(self, scores: list[Tensor], share: float) -> list[Cut]:
        cuts = [Cut(score.new_zeros((), dtype=torch.bool), score.new_zeros(())) for score in scores]
        for group, places in zip(self.groups, self._places):
            sizes = group.totals(scores[i].square() for i in places).sqrt().view(group.blocks, -1)
            count = min(round(share * sizes.shape[1]), sizes.shape[1] - 1)
            ordered, order = sizes.sort(stable=True)
            pruned = (order.argsort() < count).flatten()
            nearness = _nearness(sizes, ordered[:, count, None] * (count > 0)).flatten()
            for member, i in zip(group.members, places):
                cuts[i] = Cut(cuts[i].pruned | member.spread(pruned), cuts[i].nearness.maximum(member.spread(nearness)))
        return cuts
