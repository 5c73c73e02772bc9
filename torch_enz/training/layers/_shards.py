"""Weights that FSDP2 has spread over ranks. Only sums and counts travel; the weights stay where they are."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ...measures._evaluation import merge_locally


class Shard(NamedTuple):
    """How one tensor is cut: along ``axis``, over the ranks of ``group``."""

    group: Any
    axis: int


def shard_of(tensor: Any) -> Shard | None:
    cuts = [(i, place) for i, place in enumerate(getattr(tensor, "placements", ())) if not place.is_replicate()]
    if not cuts:
        return None
    if len(cuts) > 1 or not cuts[0][1].is_shard():
        raise ValueError(
            f"weights must be sharded along one mesh dimension, got {tensor.placements}: exclude those that are not"
        )
    return Shard(tensor.device_mesh.get_group(cuts[0][0]), cuts[0][1].dim)


def is_distributed(tensor: Any) -> bool:
    return hasattr(tensor, "placements")


def alike(tensors: Sequence[Tensor]) -> list[list[int]]:
    """The places of the tensors that can be joined: those of one dtype, device and shard."""
    groups: dict[object, list[int]] = {}
    for place, tensor in enumerate(tensors):
        groups.setdefault((tensor.dtype, tensor.device, shard_of(tensor)), []).append(place)
    return list(groups.values())


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor. Gradients flow back through it."""
    return tensor.to_local() if is_distributed(tensor) else tensor


def for_each(values: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """The entries of a vector as scalars, each on its parameter's device and in its precision."""
    kinds = [(local(p).device, torch.promote_types(p.dtype, torch.float32).to_real()) for p in parameters]
    scalars = {kind: values.to(*kind).unbind() for kind in set(kinds)}
    return [scalars[kind][place] for place, kind in enumerate(kinds)]


def gradient_of(parameter: Tensor) -> Tensor:
    """This rank's part of the gradient, dense; a scalar 0 if there is none."""
    return local(parameter).new_zeros(()) if parameter.grad is None else local(parameter.grad).to_dense()


def check_sharded_alike(named: Mapping[str, Tensor], twins: Sequence[Tensor]) -> None:
    for (name, parameter), twin in zip(named.items(), twins):
        if is_distributed(parameter) != is_distributed(twin):
            raise ValueError(f"{name} is sharded in one model and not in the other: shard both alike, or neither")


def gathered(tensor: Any) -> Tensor:
    """The whole of a tensor, on every rank. Gradients flow back through it."""
    return tensor.full_tensor() if is_distributed(tensor) else tensor


def across(part: Tensor, shard: Shard | None, how: str = "sum") -> Tensor:
    """Merge over the ranks. Each rank's gradient goes to its own part, which is all that its shard needs."""
    if shard is None:
        return part
    merged = part.detach().clone()
    dist.all_reduce(merged, dist.ReduceOp.SUM if how == "sum" else dist.ReduceOp.MAX, shard.group)
    return merged + (part - part.detach()) if part.requires_grad else merged


def before_this_rank(count: Tensor, shard: Shard | None) -> Tensor | int:
    """The sum of ``count`` over the lower ranks."""
    if shard is None:
        return 0
    counts = count.new_zeros(shard.group.size())
    rank = shard.group.rank()
    counts[rank] = count
    return across(counts, shard)[:rank].sum()


class Shards:
    """The shards of several tensors. Called on one partial result for each, it merges them everywhere."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.shards = [shard_of(tensor) for tensor in tensors]

    def __call__(self, parts: Sequence[Tensor], how: str) -> Tensor:
        if all(shard is None for shard in self.shards):
            return merge_locally(parts, how)
        by_shard: dict[Shard | None, list[Tensor]] = {}
        for shard, part in zip(self.shards, parts):
            by_shard.setdefault(shard, []).append(part)
        return merge_locally([across(merge_locally(p, how), s, how) for s, p in by_shard.items()], how)


def own_part(whole: Tensor, shard: Shard | None) -> Tensor:
    """This rank's part of a tensor that broadcasts against a sharded one, and is whole on every rank."""
    if shard is None or whole.shape[shard.axis] == 1:
        return whole
    length = whole.shape[shard.axis]
    per_rank = math.ceil(length / shard.group.size())
    start = min(shard.group.rank() * per_rank, length)
    return whole.narrow(shard.axis, start, min(per_rank, length - start))
