"""Weights that FSDP2 has spread over ranks. Only sums and counts travel; the weights stay where they are."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..measures._magnitudes import as_float, floored, magnitude
from ..penalties._evaluation import merge_locally


class Shard(NamedTuple):
    """How one tensor is cut: along ``axis``, over the ranks of ``group``."""

    group: Any
    axis: int


def shard_of(tensor: Any) -> Shard | None:
    cuts = [(i, place) for i, place in enumerate(getattr(tensor, "placements", ())) if not place.is_replicate()]
    if not cuts:
        return None
    if len(cuts) > 1 or not cuts[0][1].is_shard():
        raise ValueError(f"weights must be sharded along one mesh dimension, got {tensor.placements}")
    return Shard(tensor.device_mesh.get_group(cuts[0][0]), cuts[0][1].dim)


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor. Gradients flow back through it."""
    return tensor.to_local() if hasattr(tensor, "placements") else tensor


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
    counts, rank = count.new_zeros(shard.group.size()), shard.group.rank()
    counts[rank] = count
    return across(counts, shard)[:rank].sum()


class Layout:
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


def own_range(length: int, axis: int, shard: Shard | None) -> slice:
    """The indices along ``axis`` that this rank holds."""
    if shard is None or shard.axis != axis:
        return slice(0, length)
    share, rank = math.ceil(length / shard.group.size()), shard.group.rank()
    return slice(min(rank * share, length), min((rank + 1) * share, length))


def channel_norms(part: Tensor, length: int, axis: int, shard: Shard | None) -> Tensor:
    """The ℓ2 norm of each of the ``length`` slices along ``axis``, whole on every rank."""
    squares = magnitude(part).square() if part.is_complex() else as_float(part).square()
    squares = squares.unsqueeze(-1).sum([other for other in range(part.ndim + 1) if other != axis])
    own = own_range(length, axis, shard)
    squares = across(torch.nn.functional.pad(squares, (own.start, length - own.stop)), shard)
    return floored(squares).sqrt() * (squares != 0)  # the root has no slope at an empty channel
