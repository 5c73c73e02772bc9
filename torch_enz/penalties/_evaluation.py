"""Evaluate a penalty on a vector that may lie in several tensors, and differentiate it.

There is one forward computation. The tuned path runs it in cache-sized chunks, keeps each entry's profile,
and turns the profile into the gradient in place. Under ``torch.compile``, ``torch.func`` and higher
derivatives it runs on whole tensors and autograd differentiates it.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._numerics import in_func_transform
from ..measures._magnitudes import Dims, direction, magnitude

if TYPE_CHECKING:
    from ._base import Penalty

# This many values stay in a CPU's cache from one op to the next.
_CHUNK = 2**19

# Merges one partial result for each tensor, by "sum" or "max". Sharded models merge across ranks here.
Merge = Callable[[Sequence[Tensor], str], Tensor]


def merge_locally(parts: Sequence[Tensor], how: str) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    stacked = torch.stack([part.to(parts[0].device) for part in parts])
    return stacked.sum(0) if how == "sum" else stacked.amax(0)


class Vector(NamedTuple):
    """For each tensor, its chunks; with the axes that form the vector, and how tensors are merged."""

    chunks: Sequence[Sequence[Tensor]]
    dims: Dims
    eps: float = 0.0
    merge: Merge = merge_locally
    scratch: Tensor | None = None  # float64, one chunk long

    def space(self, chunk: Tensor, dtype: torch.dtype | None = None) -> Tensor | None:
        """Room for one temporary of a chunk. A new one each time would cost page faults, more than the work."""
        if self.scratch is None or chunk.numel() > _CHUNK or chunk.is_complex() or not chunk.is_cpu:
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


_Setting = tuple["Penalty", Dims, Merge]


def run_forward(
    penalty: "Penalty", vector: Vector, slots: Sequence[Tensor | None] = ()
) -> tuple[Outcome, Tensor | float, list[Tensor]]:
    """The outcome, the unit, and each chunk's profile, which is stored in the chunk's slot if it has one."""
    unit = penalty._unit(vector)
    tensor_sums = []
    profiles: list[Tensor] = []
    for chunks in vector.chunks:
        chunk_sums = []
        for chunk in chunks:
            slot = slots[len(profiles)] if slots else None
            # Without a slot the profile may be z itself, which must then outlive the chunk.
            z = magnitude(chunk, vector.eps, None if slot is None else vector.space(chunk))
            if isinstance(unit, Tensor) or unit != 1:
                z = z / unit if torch.is_grad_enabled() else z.div_(unit)
            sums, profile = penalty._sums(z, vector.dims, slot)
            chunk_sums.append(sums)
            profiles.append(profile if slot is None or profile is slot else slot.copy_(profile))
        tensor_sums.append(sums if len(chunks) == 1 else [merge_locally(parts, "sum") for parts in zip(*chunk_sums)])
    return penalty._outcome(*[vector.merge(parts, "sum") for parts in zip(*tensor_sums)]), unit, profiles


def evaluate(penalty: "Penalty", tensors: Sequence[Tensor], dims: Dims, merge: Merge = merge_locally) -> Tensor:
    """The differentiable value, with ``dims`` kept as axes of length 1."""
    if torch.compiler.is_compiling() or in_func_transform() or forward_ad._current_level >= 0:
        return _whole(penalty, dims, merge, tensors)
    return _Tuned.apply((penalty, dims, merge), *tensors)


def _whole(penalty: "Penalty", dims: Dims, merge: Merge, tensors: Sequence[Tensor]) -> Tensor:
    return run_forward(penalty, Vector([[x] for x in tensors], dims, penalty.eps, merge))[0].value


def _chunks(x: Tensor, dims: Dims) -> Sequence[Tensor]:
    """Views of ``x``. Two tensors with the same strides are cut alike."""
    if x.numel() <= _CHUNK or dims is not None or not x.is_cpu or x.is_complex():
        return (x,)
    in_memory_order = x.permute(sorted(range(x.ndim), key=x.stride, reverse=True))
    return in_memory_order.view(-1).split(_CHUNK) if in_memory_order.is_contiguous() else (x,)


def _gradient_buffer(x: Tensor) -> Tensor:
    """Like ``empty_like``. NumPy asks Linux for huge pages, which makes the first write thrice as fast."""
    if type(x) not in (Tensor, torch.nn.Parameter):
        return torch.empty_like(x)
    memory = torch.from_numpy(np.empty(x.numel() * x.element_size(), np.uint8))
    return x.new_empty(0).set_(memory.untyped_storage(), 0, x.shape, x.stride())


def _tuned_forward(setting: _Setting, tensors: Sequence[Tensor]) -> tuple[Tensor, Any]:
    """The value, and the work that the backward pass finishes."""
    penalty, dims, merge = setting
    chunked: list[Sequence[Tensor]] = []
    buffers: list[Tensor | None] = []
    slots: list[Tensor | None] = []
    for x in tensors:
        chunked.append(_chunks(x, dims))
        # A tensor in several chunks gathers its profiles in what will become its gradient.
        buffer = _gradient_buffer(x) if len(chunked[-1]) > 1 else None
        buffers.append(buffer)
        slots.extend((None,) if buffer is None else _chunks(buffer, dims))
    scratch = torch.empty(_CHUNK, dtype=torch.float64, device="cpu") if len(slots) > len(tensors) else None
    vector = Vector(chunked, dims, penalty.eps, merge, scratch)
    (value, gain, offset), unit, profiles = run_forward(penalty, vector, slots)
    return value, (vector, buffers, iter(profiles), gain / unit, offset)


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
        vector, buffers, profiles, gain, offset = work or _tuned_forward(ctx.setting, tensors)[1]
        factor = upstream * gain
        gradients = []
        for chunks, buffer in zip(vector.chunks, buffers):
            for chunk, slope in zip(chunks, profiles):
                if offset is not None:
                    slope.sub_(offset)
                # The direction comes first: at a zero it clears a slope that the factor would overflow.
                toward = direction(chunk, vector.eps, vector.space(chunk))
                slope = (toward.mul_(slope) if chunk.is_complex() else slope.mul_(toward)).mul_(factor)
            gradients.append(slope if buffer is None else buffer)
        return None, *gradients


def _by_autograd(setting: _Setting, tensors: Sequence[Tensor], upstream: Tensor) -> list[Tensor | None]:
    """The gradients with a graph of their own, for higher derivatives."""
    wanted = [x for x in tensors if x.requires_grad]
    found = iter(torch.autograd.grad(_whole(*setting, tensors), wanted, upstream, create_graph=True))
    return [next(found) if x.requires_grad else None for x in tensors]
