"""The proximal step, on all the penalised tensors at once: for single weights, and for groups.

With step sizes tᵢ, a group w becomes the u that minimises Σ (uᵢ − wᵢ)² / (2tᵢ) + λ · cost(‖u‖ / C). Where all tᵢ
are equal, that is u = f·w, with f the penalty's shrinkage factor for the norm a = ‖w‖ and the step size t. Otherwise

    uᵢ = wᵢ / dᵢ        dᵢ = 1 + μ·tᵢ        μ = λ · cost′(‖u‖ / C) / (C·‖u‖)

μ is taken from the group's norm before the optimizer's step. One step of Newton's method on the secular equation (Moré
and Sorensen, 1983) then corrects the length of u, through an effective norm a and step size t:

    Q = Σ uᵢ² / dᵢ        P = Σ tᵢ·uᵢ² / dᵢ        a = ‖u‖³ / Q        t = P / Q        u ← f·a · u / ‖u‖

That is exact for equal tᵢ, and where the weights have come to rest. An average of the tᵢ would be cheaper, but its
fixed points minimise something else.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._utils._chunks import in_chunks
from ....measures._evaluation import Vector
from ....measures._magnitudes import as_float, floored, squared
from ....penalties._separable import SeparablePenalty
from ...layers._channels import joined
from ...layers._shards import Shards, alike, for_each, local
from ._blocks import Entries, Groups
from ._metric import Metric
from ._stacks import Stacks

_LEAST_SLOPE = 1e-30  # its inverse, times the root of a group's size, is still finite in float32


class Term(NamedTuple):
    """strength · Σ cost(size / scale), with the cost of ``penalty``."""

    penalty: SeparablePenalty
    strength: Tensor
    scale: Tensor

    def columns(self, metric: Metric, parameters: Sequence[Tensor], width: Tensor | float = 1.0) -> list[list[Tensor]]:
        """The arguments of :func:`_step_sizes` for each parameter, whose groups have ``width`` weights on average.

        Sizes are measured in C, and gradients in a weight's share of the slope λ / C. The step sizes are then the
        weights of the cost in the prox.
        """
        slope = self.strength / self.scale
        if metric.second_moments is None:
            return [for_each(metric.rates * (slope / self.scale), parameters)]
        gains = (width**0.5 / slope.clamp_min(_LEAST_SLOPE)).expand_as(metric.rates)
        rates = metric.rates * (width**0.5 * slope.sign() / self.scale)
        return [*(for_each(own, parameters) for own in (rates, gains, gains * metric.eps)), metric.second_moments]


def _step_sizes(rate: Tensor, *adaptive: Tensor) -> Tensor:
    """t for each weight. It is a new tensor only if it differs from weight to weight.

    A weight that has had no gradient yet, as behind a layer that starts at zero, has no metric, and t = rate / ε would
    erase it at once. It gets the metric that the penalty's own gradient would give it.
    """
    if not adaptive:
        return rate
    gain, eps, second_moment = adaptive
    root = torch.threshold_(as_float(second_moment).sqrt().mul_(gain), 0, 1).add_(eps)
    return torch.div(rate, root, out=root)


class EntryShrinkage:
    """Every weight is kept or zeroed by itself."""

    def __init__(self, blocks: Sequence[Entries]) -> None:
        self.parameters = [block.parameters[0] for block in blocks]

    def note_start(self) -> None:
        """The step on single weights does not depend on where they were."""

    def values(self) -> Vector:
        """All the weights, whose magnitudes are the sizes."""
        groups = [[self.parameters[place] for place in places] for places in alike(self.parameters)]
        chunks = [[as_float(chunk) for (chunk,) in in_chunks(list(map(local, group)))] for group in groups]
        return Vector(chunks, None, merge=Shards([group[0] for group in groups]))

    values_at_start = values

    def shrink(self, term: Term, metric: Metric, compiled: bool) -> None:
        kernel = _fused(_shrink_entries) if compiled else _shrink_entries
        inverse_scale = term.scale.reciprocal()
        columns = list(map(local, self.parameters)), *term.columns(metric, self.parameters)
        for weights, *arguments in in_chunks(*columns, written=1, cut=not compiled):
            kernel(weights.detach(), term.penalty, inverse_scale.to(weights.device), *arguments)

    def masks(self, kept: Tensor) -> list[Tensor]:
        """From a flag for each weight on this rank to a mask for each parameter."""
        parts = list(map(local, self.parameters))
        masks = kept.split([part.numel() for part in parts])
        return [mask.view(part.shape).to(part.device) for mask, part in zip(masks, parts)]

    def restrict(self, tensors: Sequence[Tensor], kept: Tensor) -> None:
        """Zero all but the kept entries, in a tensor for each parameter."""
        for values, mask in in_chunks(tensors, self.masks(kept), written=1):
            values.mul_(mask).add_(0)  # −0 becomes 0, which packs smaller


def _shrink_entries(weights: Tensor, penalty: SeparablePenalty, inverse_scale: Tensor, *metric: Tensor) -> None:
    weights.mul_(penalty._quick_shrinkage(as_float(weights.abs()).mul_(inverse_scale), _step_sizes(*metric)))


@functools.cache
def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True)


class GroupShrinkage:
    """The weights of a group are kept or zeroed together. The groups of all blocks are numbered through."""

    def __init__(self, blocks: Sequence[Groups]) -> None:
        self._channels = joined([block.channels for block in blocks])
        self._stacks = Stacks(self._channels)
        self.parameters = [parameter for block in blocks for parameter in block.parameters]
        widths = [block.width() for block in blocks for _ in block.parameters]
        self._widths = torch.tensor(widths, device="cpu").to(local(self.parameters[0]).device, non_blocking=True)
        self._start = self._widths.new_zeros(())

    def note_start(self) -> None:
        """Measure the groups before the optimizer's step."""
        self._start = self._norms()

    def values(self) -> Vector:
        """The norms of the groups."""
        return Vector([[self._norms()]], None)

    def values_at_start(self) -> Vector:
        return Vector([[self._start]], None)

    def shrink(self, term: Term, metric: Metric, compiled: bool) -> None:
        weights = list(map(local, self.parameters))
        columns = term.columns(metric, self.parameters, self._widths)
        least = max(torch.finfo(weight.dtype).eps for weight in weights)  # so that u does not underflow
        start = (self._start / term.scale).clamp_min_(least)
        damping = term.penalty.cost_slope(start) / start  # μ

        def divide(weight: Tensor, own_damping: Tensor, *arguments: Tensor) -> list[Tensor]:
            step_sizes = _step_sizes(*arguments)
            divisor = (step_sizes * own_damping).add_(1)
            terms = squared(as_float(weight.div_(divisor))).div_(divisor)
            return [terms, torch.mul(terms, step_sizes, out=divisor)]

        q, p = self._stacks.apply(divide, weights, damping, *columns)
        energy = q.addcmul(damping, p)
        ratio = energy / floored(q)
        factor = term.penalty._quick_shrinkage(energy.sqrt() * ratio / term.scale, floored(p / floored(q)))
        self.restrict(weights, factor * ratio)

    def masks(self, kept: Tensor) -> list[Tensor]:
        """From a flag for each group to a mask that broadcasts against each parameter."""
        return [member.spread(kept) for member in self._channels.members]

    def restrict(self, tensors: Sequence[Tensor], kept: Tensor) -> None:
        """Multiply each group by its entry of ``kept``, in a tensor for each parameter."""

        def scale(values: Tensor, factors: Tensor) -> list[Tensor]:
            values.mul_(factors)
            return []

        self._stacks.apply(scale, tensors, as_float(kept))

    def _norms(self) -> Tensor:
        weights = list(map(local, self.parameters))
        return self._stacks.apply(lambda weight: [squared(as_float(weight))], weights, in_place=False)[0].sqrt()


Shrinkage = EntryShrinkage | GroupShrinkage
