"""The proximal step on a block of weights: a tensor whose entries are penalised one by one, or a set of groups.

With step sizes tᵢ, a group w becomes the u that minimises Σ (uᵢ − wᵢ)² / (2tᵢ) + λ · cost(‖u‖ / C). Where all tᵢ
are equal, that is u = f·w, with f the penalty's shrinkage factor for the norm a = ‖w‖ and the step size t. Otherwise

    uᵢ = f·wᵢ / dᵢ        dᵢ = f + (1 − f) · tᵢ / t

with an effective norm a and step size t. Newton's method on the secular equation (Moré and Sorensen, 1983) gives them:

    qᵢ = (wᵢ / dᵢ)²        a = (Σ qᵢ)^(3/2) / Σ (qᵢ / dᵢ)        t = Σ (tᵢ qᵢ / dᵢ) / Σ (qᵢ / dᵢ)

An average of the tᵢ would be cheaper, but its fixed points do not minimise the objective.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import as_float, floored
from ....measures._packing import CACHED, memory_order
from ....penalties._separable import SeparablePenalty
from ...layers._channels import Channels
from ._metric import Metric

_NEWTON_STEPS = 3  # the error falls quadratically, from a start that is exact for equal step sizes


class Term(NamedTuple):
    """strength · Σ cost(size / scale), with the cost of ``penalty``."""

    penalty: SeparablePenalty
    strength: Tensor
    scale: Tensor

    def beside(self, tensor: Tensor) -> "Term":
        dtype = torch.promote_types(tensor.dtype, torch.float32)
        return Term(self.penalty, self.strength.to(tensor.device, dtype), self.scale.to(tensor.device, dtype))

    def relative(self, metric: Metric) -> Metric:
        """Measure sizes in C and gradients in λ / C. The step sizes are then the weights of the cost in the prox."""
        return metric.in_units_of(self.strength / self.scale, self.scale)


class Entries:
    """One tensor, whose entries are kept or zeroed one by one."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameters, self.length = [parameter], parameter.numel()

    def sizes(self) -> Tensor:
        return as_float(self.parameters[0].abs())

    def size_sums(self, cap: Tensor, compiled: bool) -> Tensor:
        """Σ size and Σ min(size, cap)."""
        kernel, cap = _fused(_size_sums) if compiled else _size_sums, cap.to(self.parameters[0].device)
        return torch.stack([kernel(part, cap) for part, _ in _chunks(self.parameters[0], None, compiled)]).sum(0)

    def shrink(self, term: Term, metrics: dict[Tensor, Metric], compiled: bool) -> None:
        (parameter,) = self.parameters
        term = term.beside(parameter)
        metric, inverse_scale = term.relative(metrics[parameter]), term.scale.reciprocal()
        kernel = _fused(_shrink_entries) if compiled else _shrink_entries
        for weights, second_moment in _chunks(parameter, metric.second_moment, compiled):
            kernel(weights, term.penalty, inverse_scale, metric._replace(second_moment=second_moment))

    def restrict(self, kept: Tensor) -> None:
        """Zero all but the entries that a flat mask keeps."""
        self.parameters[0].mul_(kept.view(self.parameters[0].shape))

    def support(self) -> dict[Tensor, Tensor]:
        return {self.parameters[0]: self.parameters[0] != 0}


def _shrink_entries(weights: Tensor, penalty: SeparablePenalty, inverse_scale: Tensor, metric: Metric) -> None:
    weights.mul_(penalty._quick_shrinkage(as_float(weights.abs()).mul_(inverse_scale), metric.step_sizes()))


def _size_sums(values: Tensor, cap: Tensor) -> Tensor:
    sizes = as_float(values.abs())
    return torch.stack([sizes.sum(), sizes.clamp_max_(cap).sum()]).float()


@functools.cache
def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True)


def _chunks(parameter: Tensor, second_moment: Tensor | None, compiled: bool) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Matching views of both tensors. They are flat where the strides allow, so that one kernel serves all shapes."""
    views = [t.detach().permute(memory_order(parameter)) for t in (parameter, second_moment) if t is not None]
    if all(view.is_contiguous() for view in views) or parameter.ndim == 0:
        views = [view.view(-1).detach() for view in views]
    rows = max(len(views[0]) * CACHED // max(parameter.numel(), 1), 1)
    for weights, *rest in [views] if compiled or not parameter.is_cpu else zip(*(view.split(rows) for view in views)):
        yield weights, rest[0] if rest else None


class Groups:
    """Groups of weights, in one tensor or several, that are kept or zeroed together."""

    def __init__(self, channels: Channels, labels: Tensor | None = None) -> None:
        """``labels`` gives the group of each entry of the mask that :meth:`support` returns."""
        self.channels, self.labels, self.length = channels, labels, channels.length
        self.parameters: list[Tensor] = [member.parameter for member in channels.members]
        self._width = sum(parameter.numel() for parameter in self.parameters) / max(self.length, 1) or 1

    def sizes(self) -> Tensor:
        return self.channels.norms()

    def size_sums(self, cap: Tensor, compiled: bool) -> Tensor:
        """Σ size and Σ min(size, cap)."""
        return _size_sums(self.sizes(), cap.to(self.parameters[0].device))

    def shrink(self, term: Term, metrics: dict[Tensor, Metric], compiled: bool) -> None:
        members, totals = self.channels.members, self.channels.totals
        term = term.beside(self.parameters[0])
        # A weight without a gradient gets the metric that its part of the penalty's gradient would give it.
        steps = [term.relative(metrics[p]).step_sizes(default=self._width**-0.5) for p in self.parameters]
        if len(steps) == 1 and steps[0].ndim == 0:
            self.restrict(term.penalty._quick_shrinkage(self.sizes() / term.scale, steps[0]))
            return
        squares = [as_float(parameter).square() for parameter in self.parameters]
        divisors = [torch.ones_like(term.scale)] * len(members)
        for _ in range(_NEWTON_STEPS):
            terms = [square / divisor.square() for square, divisor in zip(squares, divisors)]
            energy = totals(terms)
            weight = floored(totals(q.div_(divisor) for q, divisor in zip(terms, divisors)))
            step = floored(totals(q.mul_(t) for q, t in zip(terms, steps)) / weight)
            factor = term.penalty._quick_shrinkage(energy.sqrt() * (energy / weight) / term.scale, step)
            slope, least = (1 - factor) / step, torch.finfo(step.dtype).eps
            divisors = [m.spread(factor).addcmul(m.spread(slope), t).clamp_min_(least) for m, t in zip(members, steps)]
        for member, divisor in zip(members, divisors):
            member.parameter.mul_(member.spread(factor) / divisor)

    def restrict(self, kept: Tensor) -> None:
        """Multiply each group by its entry of ``kept``."""
        for member in self.channels.members:
            member.parameter.mul_(member.spread(kept))

    def support(self) -> dict[Tensor, Tensor]:
        nonzero = self.channels.totals((parameter != 0).float() for parameter in self.parameters) > 0
        return dict.fromkeys(
            self.parameters, nonzero if self.labels is None else nonzero[self.labels.to(nonzero.device)]
        )


Block = Entries | Groups
