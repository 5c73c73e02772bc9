"""From a score for each weight to those that are pruned, in each pattern."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._chunks import row_slices
from ...measures._magnitudes import peak
from ..layers._channels import Channels, warn_left_dense, with_known_layout
from ..layers._lowest import lowest
from ..layers._selection import Weight
from ..layers._shards import across, local, shard_of


class Mask(NamedTuple):
    """Which entries of one tensor are pruned."""

    pruned: Tensor  # it broadcasts against the tensor
    bar: Tensor  # the highest score that is pruned


class Pattern:
    """Which sets of zeros are allowed."""

    regrows = True

    def __init__(self, weights: Sequence[Weight]) -> None:
        self.weights = list(weights)
        self.retired: dict[str, Tensor] = {}  # chosen tensors that it leaves alone, and that a stored state may name

    def masks(self, scores: list[Tensor], sparsity: float) -> list[Mask]:
        """Prune this fraction of the weights by their ``scores``. Those of protected weights become infinite."""
        parameters = [weight.parameter for weight in self.weights]
        scores = [*map(self.protected, self.weights, scores)]
        masks, threshold = lowest(scores, round(sparsity * sum(p.numel() for p in parameters)), parameters)
        return [Mask(mask, threshold) for mask in masks]

    def protected(self, weight: Weight, score: Tensor) -> Tensor:
        """Set to infinity the scores of the entries that must stay."""
        return score

    def present_zeros(self) -> list[Tensor]:
        """The zeros that count as pruned. A tensor of nothing else was initialised so, and has yet to train."""
        parameters = [weight.parameter for weight in self.weights]
        return [(local(p) == 0) & (across(local(p).count_nonzero(), shard_of(p)) > 0) for p in parameters]


class Unstructured(Pattern):
    def __init__(self, weights: Sequence[Weight], sparsity: float) -> None:
        super().__init__(weights)
        slices = sum(w.parameter.shape[w.use.normalised] for w in weights if w.use.normalised is not None)
        kept = (1 - sparsity) * sum(weight.parameter.numel() for weight in weights)
        if slices and slices + len(weights) > kept:
            raise ValueError(
                f"weight_norm needs a weight in each of {slices} slices, and only {kept:.0f} would stay: "
                "lower sparsity, or exclude the layers with weight_norm"
            )

    def protected(self, weight: Weight, score: Tensor) -> Tensor:
        """An emptied layer would cut the network, and weight_norm would divide an emptied slice by 0."""
        axis = weight.use.normalised
        others = None if axis is None else tuple(d for d in range(score.ndim) if d != axis % score.ndim)
        best = peak(score, others)
        if axis is None:
            best = across(best, shard_of(weight.parameter), "max")
        return score.masked_fill_(score == best.where(best > 0, -1), math.inf)


class NOfM(Pattern):
    """The best N of each M consecutive inputs cannot be pruned, so at a sparsity of 1 − N/M all the others are."""

    def __init__(self, weights: Sequence[Weight], kept: int, run: int) -> None:
        self.kept = kept
        self.run = run
        known = with_known_layout(weights)
        fitting = [weight for weight in known if _divides(run, weight)]
        if known and not fitting:
            raise ValueError(
                f'pattern="{kept}:{run}" needs a layer whose inputs divide by {run}, and none is selected: '
                "change pattern, include or exclude"
            )
        # With a norm for each input, a column that loses all its entries would be divided by 0.
        unsafe = [w.name for w in fitting if w.layout and w.use.normalised == w.layout.reduction_axis]
        warn_left_dense(unsafe, "weight_norm runs along their inputs")
        super().__init__([weight for weight in fitting if weight.name not in unsafe])

    def protected(self, weight: Weight, score: Tensor) -> Tensor:
        axis = weight.layout.reduction_axis if weight.layout else 1
        whole = score.unflatten(axis, (score.shape[axis] // self.run, self.run))
        for runs in (whole[rows] for rows in row_slices(whole)):
            best = runs.argsort(dim=axis + 1, stable=True).narrow(axis + 1, self.run - self.kept, self.kept)
            runs.scatter_(axis + 1, best, math.inf)
        return score

    def outranked(self, weight: Weight, score: Tensor) -> Tensor:
        """The entries that N others of their run exceed. It is faster than sorting, but leaves ties unbroken."""
        axis = weight.layout.reduction_axis if weight.layout else 1
        runs = score.unflatten(axis, (score.shape[axis] // self.run, self.run)).movedim(axis + 1, 0).contiguous()
        higher = torch.zeros_like(runs)
        for rival in runs:
            higher += (rival - runs).sign_().relu_()
        return (higher >= self.kept).movedim(0, axis + 1).flatten(axis, axis + 1)


def _divides(run: int, weight: Weight) -> bool:
    if weight.layout is None:
        return False
    axis = weight.layout.reduction_axis
    shard = shard_of(weight.parameter)
    inputs = weight.parameter.shape[axis] // (weight.layout.groups if axis == 0 else 1)
    if inputs % run == 0 and shard and shard.axis == axis and math.ceil(inputs / shard.group.size()) % run:
        raise ValueError(f"{weight.name} is sharded through its groups of {run} inputs: exclude it")
    return inputs % run == 0


class ByChannel(Pattern):
    """Each set of channels loses the same fraction, and keeps at least one."""

    # Before a normalisation a small filter acts as a large one does, so it cannot fade in or out.
    regrows = False

    def __init__(self, weights: Sequence[Weight], groups: Sequence[Channels], multiples: Sequence[int]) -> None:
        """Each set of channels keeps a multiple of its own number in ``multiples``."""
        super().__init__(weights)
        self.groups = groups
        self._multiples = multiples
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

    def pruned_counts(self, sparsity: float) -> list[int]:
        """For each set of channels, how many of them go in each of its blocks."""
        pairs = zip(self.groups, self._multiples)
        return [_pruned_count(group.length // group.blocks, sparsity, multiple) for group, multiple in pairs]

    def entry_masks(self, pruned: Sequence[Tensor]) -> list[Tensor]:
        """From the pruned channels of each set to a mask that broadcasts against each weight."""
        masks = [local(weight.parameter).new_zeros((), dtype=torch.bool) for weight in self.weights]
        for group, places, own in zip(self.groups, self._places, pruned, strict=True):
            for member, i in zip(group.members, places):
                masks[i] = masks[i] | member.spread(own)
        return masks

    def masks(self, scores: list[Tensor], sparsity: float) -> list[Mask]:
        pruned = []
        for group, places, count in zip(self.groups, self._places, self.pruned_counts(sparsity)):
            sizes = group.totals(scores[i].square() for i in places).view(group.blocks, -1)
            pruned.append((sizes.argsort(stable=True).argsort() < count).flatten())
        return [Mask(mask, scores[0].new_zeros(())) for mask in self.entry_masks(pruned)]


def _pruned_count(channels: int, sparsity: float, multiple: int) -> int:
    kept = channels - round(sparsity * channels)
    return 0 if kept == channels else max(channels - multiple * max(round(kept / multiple), 1), 0)
