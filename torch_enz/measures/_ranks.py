"""Sums over the ranks of ``torch.distributed``, for a loss that depends on the whole batch."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def several_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        whole = part.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(whole)
        return whole

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return sum_over_ranks(upstream)


def sum_over_ranks(part: Tensor) -> Tensor:
    """Each rank's loss depends on every rank's part, so the backward pass sums over the ranks too.

    The mean that DDP then takes is the gradient of the ranks' mean loss.
    """
    return _AllReduce.apply(part)
