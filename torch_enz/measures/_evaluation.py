"""Evaluate a measure or a penalty on a vector that may lie in several tensors, and differentiate it.

There is one forward computation. The tuned path runs it in chunks, keeps each entry's profile,
and turns the profile into the gradient in place. Under ``torch.compile``, ``torch.func`` and higher
derivatives it runs on whole tensors and autograd differentiates it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._utils._numerics import in_func_transform
from ._magnitudes import Dims, direction, floored, magnitude, other_axes, peak
from ._packing import CACHED, CHUNKS, LARGE, Packs

# Merges one partial result for each group, by "sum" or "max". Sharded models merge across ranks here.
Merge = Callable[[Sequence[Tensor], str], Tensor]


def merge_locally(parts: Sequence[Tensor], how: str) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    stacked = torch.stack([part.to(parts[0].device) for part in parts])
    return stacked.sum(0) if how == "sum" else stacked.amax(0)


class Vector(NamedTuple):
    """For each group of tensors, its chunks; with the axes that form the vector, and how groups are merged."""

    chunks: Sequence[Iterable[Tensor]]
    dims: Dims
    eps: float = 0.0
    merge: Merge = merge_locally
    scratch: Tensor | None = None  # float64, one chunk long

    def space(self, chunk: Tensor, dtype: torch.dtype | None = None) -> Tensor | None:
        """Room for one temporary of a chunk. A new one each time would cost page faults, more than the work."""
        if self.scratch is None or chunk.numel() > CACHED or chunk.is_complex() or not chunk.is_cpu:
            return None
        return self.scratch.view(dtype or chunk.dtype)[: chunk.numel()].view(chunk.shape)

    def reduce(self, statistic: Callable[[Tensor], Tensor], how: str) -> Tensor:
        """Merge a statistic of each chunk, without gradient."""
        parts = [merge_locally([statistic(chunk) for chunk in chunks], how) for chunks in self.chunks]
        merged = self.merge(parts, how)
        return merged.detach() if torch.is_grad_enabled() else merged


def largest(vector: Vector) -> Tensor:
    return floored(vector.reduce(lambda x: peak(magnitude(x, vector.eps, vector.space(x)), vector.dims), "max"))


# What one chunk adds to a formula's sums, and its profile.
Sums = tuple[tuple[Tensor, ...], Tensor]


class Outcome(NamedTuple):
    """A formula's value; its slope in z is gain · (profile − offset)."""

    value: Tensor
    gain: Tensor | float
    offset: Tensor | None = None


class Formula(Protocol):
    """A function of sums over z = |x| / unit. The names are private because public classes implement them."""

    def _unit(self, vector: Vector) -> Tensor | float:
        """What magnitudes are divided by to give z. It carries no gradient."""

    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        """May overwrite ``z`` where autograd is off, and may store the profile in ``out``."""

    def _outcome(self, *sums: Tensor) -> Outcome: ...


class _Setting(NamedTuple):
    formula: Formula
    dims: Dims
    eps: float
    merge: Merge
    sizes: list[int]  # of the groups

    def grouped(self, tensors: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        return [tensors[sum(self.sizes[:i]) : sum(self.sizes[: i + 1])] for i in range(len(self.sizes))]


def beside(value: Any, x: Tensor) -> Any:
    """A number, or a tensor on the device of ``x``: a model may lie on several."""
    return value.to(x.device) if isinstance(value, Tensor) else value


def run_forward(
    formula: Formula, vector: Vector, slots: Sequence[Tensor | None] = ()
) -> tuple[Outcome, Tensor | float, list[Tensor]]:
    """The outcome, the unit, and each chunk's profile, which is stored in the chunk's slot if it has one."""
    unit = formula._unit(vector)
    group_sums = []
    profiles: list[Tensor] = []
    for chunks in vector.chunks:
        chunk_sums = []
        for chunk in chunks:
            slot = slots[len(profiles)] if slots else None
            # Without a slot the profile may be z itself, which must then outlive the chunk.
            z = magnitude(chunk, vector.eps, None if slot is None else vector.space(chunk))
            if isinstance(unit, Tensor) or unit != 1:
                z = z / beside(unit, z) if torch.is_grad_enabled() else z.div_(beside(unit, z))
            sums, profile = formula._sums(z, vector.dims, slot)
            chunk_sums.append(sums)
            profiles.append(profile if slot is None or profile is slot else slot.copy_(profile))
            del z, profile, chunk  # before the next are made
        group_sums.append([merge_locally(parts, "sum") for parts in zip(*chunk_sums)])
    return formula._outcome(*[vector.merge(parts, "sum") for parts in zip(*group_sums)]), unit, profiles


def needs_plain_autograd() -> bool:
    """Whether a compiler or a transform is at work, which a hand-written backward pass would not serve."""
    return torch.compiler.is_compiling() or in_func_transform() or forward_ad._current_level >= 0


def evaluate(
    formula: Formula, groups: Sequence[Sequence[Tensor]], dims: Dims, eps: float = 0.0, merge: Merge = merge_locally
) -> Tensor:
    """The differentiable value, with ``dims`` kept as axes of length 1. A group has one dtype, device and shard."""
    setting = _Setting(formula, dims, eps, merge, [len(group) for group in groups])
    tensors = [x for group in groups for x in group]
    return _whole(setting, tensors) if needs_plain_autograd() else _Tuned.apply(setting, *tensors)


def evaluate_in_parts(formula: Formula, x: Tensor, dims: Dims, eps: float = 0.0) -> Tensor:
    """The same for one tensor. Off the CPU its vectors are taken a part at a time, which keeps temporaries small."""
    if x.is_cpu or torch.compiler.is_compiling() or x.numel() < LARGE or not (others := other_axes(x, dims)):
        return evaluate(formula, [[x]], dims, eps)
    axis = max(others, key=x.size)
    return torch.cat([evaluate(formula, [[part]], dims, eps) for part in x.chunk(CHUNKS, axis)], axis)


def _whole(setting: _Setting, tensors: Sequence[Tensor]) -> Tensor:
    formula, dims, eps, merge, _ = setting
    return run_forward(formula, Vector(setting.grouped(tensors), dims, eps, merge))[0].value


def _tuned_forward(setting: _Setting, tensors: Sequence[Tensor]) -> tuple[Tensor, Any]:
    """The value, and the work that the backward pass finishes."""
    formula, dims, eps, merge, _ = setting
    groups = [Packs(group) if dims is None and Packs.pay_off(group) else group for group in setting.grouped(tensors)]
    slots = [slot for group in groups for slot in (group.slots if isinstance(group, Packs) else [None] * len(group))]
    on_cpu = any(isinstance(group, Packs) and group.buffer.is_cpu and len(group.slots) > 1 for group in groups)
    vector = Vector(
        groups, dims, eps, merge, torch.empty(CACHED, dtype=torch.float64, device="cpu") if on_cpu else None
    )
    (value, gain, offset), unit, profiles = run_forward(formula, vector, slots)
    return value, (vector, iter(profiles), gain / unit, offset)


class _Tuned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, setting: _Setting, *tensors: Tensor) -> Tensor:
        value, ctx.work = _tuned_forward(setting, tensors)
        ctx.setting = setting
        ctx.save_for_backward(*tensors)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors  # also raises if one was changed in place
        work, ctx.work = ctx.work, None  # it is used up below; a second pass makes it anew
        if torch.is_grad_enabled():
            return None, *_by_autograd(ctx.setting, tensors, upstream)
        vector, profiles, gain, offset = work or _tuned_forward(ctx.setting, tensors)[1]
        factor = upstream * gain
        gradients: list[Tensor] = []
        for chunks in vector.chunks:
            slopes = []
            for chunk, slope in zip(chunks, profiles):
                if offset is not None:
                    slope.sub_(beside(offset, slope))
                # The direction comes first: at a zero it clears a slope that the factor would overflow.
                toward = direction(chunk, vector.eps, vector.space(chunk))
                slopes.append(
                    (toward.mul_(slope) if chunk.is_complex() else slope.mul_(toward)).mul_(beside(factor, slope))
                )
            gradients += chunks.gradients() if isinstance(chunks, Packs) else slopes
        return None, *gradients


def _by_autograd(setting: _Setting, tensors: Sequence[Tensor], upstream: Tensor) -> list[Tensor | None]:
    """The gradients with a graph of their own, for higher derivatives."""
    wanted = [x for x in tensors if x.requires_grad]
    found = iter(torch.autograd.grad(_whole(setting, tensors), wanted, upstream, create_graph=True))
    return [next(found) if x.requires_grad else None for x in tensors]
