"""What each layer loses: single weights, or the inputs that belong to some channels. Zeros that it has always stay."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from ...._utils._numerics import plain_arithmetic
from ....measures._magnitudes import as_float
from ...layers._channels import Member
from ...layers._lowest import lowest
from ...layers._selection import Weight
from .._patterns import ByChannel, NOfM, Pattern
from ..compaction._sites import Coupling
from ._least_squares import Reader, eliminate, fit_on_inputs, sparse_fit
from ._regression import LayerRegression

Regressions = Callable[[Iterable[nn.Module]], Iterator[LayerRegression]]

_SAMPLE = 2**15  # scores from which a threshold is estimated, until the last step needs the exact one


class WeightChoice:
    def __init__(self, pattern: Pattern, sparsity: float) -> None:
        self.weights = pattern.weights
        self._pattern = pattern
        self._counts = _counts(pattern.weights, sparsity)

    def prepare(self, layers: Sequence[nn.Module], regressions: Regressions) -> None:
        """Each layer chooses by itself, when its turn comes."""

    def refit(self, regression: LayerRegression) -> Tensor:
        weight = regression.weight
        zeros = weight.parameter == 0
        held = zeros if zeros.any() else None

        def prune(scores: Tensor, exact: bool) -> Tensor:
            return regression.as_matrices(self._mask(weight, regression.as_weight(scores), held, exact))

        return sparse_fit(regression.problem(), prune)

    def without_refit(self, weight: Weight) -> Tensor:
        return weight.parameter.masked_fill(self._mask(weight, as_float(weight.parameter).abs(), None, True), 0)

    def masks(self) -> Iterator[Tensor]:
        return (weight.parameter == 0 for weight in self.weights)

    def _mask(self, weight: Weight, scores: Tensor, zeros: Tensor | None, exact: bool) -> Tensor:
        count = self._counts[weight.name]
        scores = scores if zeros is None else scores.masked_fill_(zeros, 0)
        if isinstance(self._pattern, NOfM) and not exact:
            mask = self._pattern.outranked(weight, scores)
        elif isinstance(self._pattern, NOfM):
            mask = self._pattern.protected(weight, scores.contiguous()) < math.inf
        elif exact or scores.numel() <= _SAMPLE or not count:
            mask = lowest([self._pattern.protected(weight, scores.float())], count, [weight.parameter])[0][0]
        else:
            places = torch.randint(scores.numel(), (_SAMPLE,), generator=torch.Generator().manual_seed(0), device="cpu")
            sample = scores.take(places.to(scores.device))
            mask = scores <= sample.kthvalue(math.ceil(_SAMPLE * count / scores.numel())).values
        return mask if zeros is None else mask | zeros


def _counts(weights: Sequence[Weight], sparsity: float) -> dict[str, int]:
    """The zeros of each weight, rounded so that they add up to those of the whole.

    Each gets the same fraction, unless it has more already. Sharing them out by the ENZ of the scores, or by one
    threshold, did worse.
    """
    sizes = {weight.name: weight.parameter.numel() for weight in weights}
    present = {weight.name: int((weight.parameter == 0).sum()) for weight in weights}
    size = sum(sizes.values())
    zeros = round(sparsity * size)
    counts = {}
    for name in sorted(sizes, key=lambda name: -present[name] / max(sizes[name], 1)):
        counts[name] = max(round(zeros * sizes[name] / max(size, 1)), present[name])
        size -= sizes[name]
        zeros -= counts[name]
    return counts


class ChannelChoice:
    """Only the layers that read the channels change. What makes the channels is cleared afterwards, to no effect."""

    def __init__(self, model: nn.Module, pattern: ByChannel, couplings: Sequence[Coupling], sparsity: float) -> None:
        self._pattern = pattern
        self._counts = pattern.pruned_counts(sparsity)
        self._readers: list[list[Member]] = [coupling.readers(model) for coupling in couplings]
        self._gone: dict[int, Tensor] = {}  # by the place of the coupling
        read = {id(member.parameter) for members in self._readers for member in members}
        self.weights = [weight for weight in pattern.weights if id(weight.parameter) in read]

    def prepare(self, layers: Sequence[nn.Module], regressions: Regressions) -> None:
        """Choose the channels that several layers read, as in a residual stream, from the dense model's passes."""
        layer_of = {id(w.parameter): w.use.layer for w in self.weights if w.use.layer in layers}
        waiting = {
            place: {layer_of[id(member.parameter)] for member in members if id(member.parameter) in layer_of}
            for place, members in enumerate(self._readers)
            if len(members) > 1
        }
        readers: dict[int, list[Reader]] = {place: [] for place in waiting}
        for regression in regressions({layer for own in waiting.values() for layer in own}):
            for place in (place for place, own in waiting.items() if regression.layer in own):
                waiting[place].remove(regression.layer)
                with plain_arithmetic():
                    readers[place] += self._readers_of(place, regression)
                    if not waiting[place]:
                        self._gone[place] = eliminate(readers.pop(place), self._counts[place])

    def refit(self, regression: LayerRegression) -> Tensor:
        parameter = regression.weight.parameter
        for place, _ in self._reading(parameter):
            if place not in self._gone:
                self._gone[place] = eliminate(self._readers_of(place, regression), self._counts[place])
        gone = regression.as_matrices(self._gone_entries(parameter))
        zeros = gone | regression.as_matrices(parameter == 0)
        if torch.equal(zeros, gone):
            return fit_on_inputs(regression.problem(), ~gone[:, 0])
        return sparse_fit(regression.problem(), lambda *_: zeros)

    def without_refit(self, weight: Weight) -> Tensor:
        """Channels that are still to be chosen go by the norms of their weights."""
        for place, _ in self._reading(weight.parameter):
            if place not in self._gone:
                self._gone[place] = self._pattern.groups[place].norms().cpu().argsort().argsort() < self._counts[place]
        return weight.parameter.masked_fill(self._gone_entries(weight.parameter), 0)

    def masks(self) -> list[Tensor]:
        return self._pattern.entry_masks([self._gone[place] for place in range(len(self._readers))])

    def _reading(self, parameter: Tensor) -> list[tuple[int, Member]]:
        """The couplings whose channels this weight reads. After a concatenation there are several."""
        return [(place, m) for place, members in enumerate(self._readers) for m in members if m.parameter is parameter]

    def _gone_entries(self, parameter: Tensor) -> Tensor:
        gone = torch.zeros_like(parameter, dtype=torch.bool)
        for place, member in self._reading(parameter):
            gone |= member.spread(self._gone[place])
        return gone

    def _readers_of(self, place: int, regression: LayerRegression) -> list[Reader]:
        length = self._pattern.groups[place].length
        problem = regression.problem()
        parameter = regression.weight.parameter
        members = [member for member in self._readers[place] if member.parameter is parameter]
        channel = torch.stack([member.own_channel() for member in members]).amin(0).expand(parameter.shape)
        channels = regression.as_matrices(channel.where(channel < length, -1))[:, 0]
        parts = zip(problem.gram, problem.target, regression.importance(), channels)
        return [Reader(*own, length) for own in parts]
