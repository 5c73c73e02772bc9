"""Evaluate a penalty on a vector that may lie in several tensors, and differentiate it.

There is one forward computation. The tuned path runs it in chunks, keeps each entry's profile,
and turns the profile into the gradient in place. Under ``torch.compile``, ``torch.func`` and higher
derivatives it runs on whole tensors and autograd differentiates it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._numerics import in_func_transform
from ..measures._magnitudes import Dims, direction, magnitude
from ._packing import CACHED, Packs

if TYPE_CHECKING:
    from ._base import Penalty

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


# What one chunk adds to a penalty's sums, and its profile.
Sums = tuple[tuple[Tensor, ...], Tensor]


class Outcome(NamedTuple):
    """A penalty's value; its slope in z is gain · (profile − offset)."""

    value: Tensor
    gain: Tensor | float
    offset: Tensor | None = None


class _Setting(NamedTuple):
    penalty: "Penalty"
    dims: Dims
    merge: Merge
    sizes: list[int]  # of the groups

    def grouped(self, tensors: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        return [tensors[sum(self.sizes[:i]) : sum(self.sizes[: i + 1])] for i in range(len(self.sizes))]


def beside(value: Any, x: Tensor) -> Any:
    """A number, or a tensor on the device of ``x``: a model may lie on several."""
    return value.to(x.device) if isinstance(value, Tensor) else value


def run_forward(
    penalty: "Penalty", vector: Vector, slots: Sequence[Tensor | None] = ()
) -> tuple[Outcome, Tensor | float, list[Tensor]]:
    """The outcome, the unit, and each chunk's profile, which is stored in the chunk's slot if it has one."""
    unit = penalty._unit(vector)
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
            sums, profile = penalty._sums(z, vector.dims, slot)
            chunk_sums.append(sums)
            profiles.append(profile if slot is None or profile is slot else slot.copy_(profile))
            del z, profile, chunk  # before the next are made
        group_sums.append([merge_locally(parts, "sum") for parts in zip(*chunk_sums)])
    return penalty._outcome(*[vector.merge(parts, "sum") for parts in zip(*group_sums)]), unit, profiles


def evaluate(
    penalty: "Penalty", groups: Sequence[Sequence[Tensor]], dims: Dims, merge: Merge = merge_locally
) -> Tensor:
    """The differentiable value, with ``dims`` kept as axes of length 1. A group has one dtype, device and shard."""
    setting = _Setting(penalty, dims, merge, [len(group) for group in groups])
    tensors = [x for group in groups for x in group]
    if torch.compiler.is_compiling() or in_func_transform() or forward_ad._current_level >= 0:
        return _whole(setting, tensors)
    return _Tuned.apply(setting, *tensors)


def _whole(setting: _Setting, tensors: Sequence[Tensor]) -> Tensor:
    penalty, dims, merge, _ = setting
    return run_forward(penalty, Vector(setting.grouped(tensors), dims, penalty.eps, merge))[0].value


def _tuned_forward(setting: _Setting, tensors: Sequence[Tensor]) -> tuple[Tensor, Any]:
    """The value, and the work that the backward pass finishes."""
    penalty, dims, merge, _ = setting
    groups = [Packs(group) if dims is None and Packs.pay_off(group) else group for group in setting.grouped(tensors)]
    slots = [slot for group in groups for slot in (group.slots if isinstance(group, Packs) else [None] * len(group))]
    on_cpu = any(isinstance(group, Packs) and group.buffer.is_cpu and len(group.slots) > 1 for group in groups)
    vector = Vector(
        groups, dims, penalty.eps, merge, torch.empty(CACHED, dtype=torch.float64, device="cpu") if on_cpu else None
    )
    (value, gain, offset), unit, profiles = run_forward(penalty, vector, slots)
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
