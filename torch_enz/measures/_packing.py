"""Tensors that form one vector, cut and joined into chunks of about one length.

On a CPU a chunk stays in the cache from one operation to the next. Elsewhere a few large chunks launch few kernels,
however many tensors there are, and keep the temporaries to a part of the input.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils._chunks import memory_order, per_chunk

CACHED = per_chunk(torch.empty(0, device="cpu"), arrays=4)
# Off the CPU, an input of at least LARGE values is cut into about CHUNKS parts, so that its temporaries stay small.
LARGE = 2**20
CHUNKS = 6


class Packs:
    """Of real tensors of one dtype and device. A chunk that joins several is a new tensor each time it is asked for."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tensors
        size = sum(x.numel() for x in tensors)
        length = CACHED if tensors[0].is_cpu else -(-size // CHUNKS) if size >= LARGE else LARGE
        self.packs: list[list[Tensor]] = [[]]
        sizes = [0]
        for x in tensors:
            for part in x.permute(memory_order(x)).reshape(-1).split(length):
                if sizes[-1] + len(part) > length:
                    self.packs.append([])
                    sizes.append(0)
                self.packs[-1].append(part)
                sizes[-1] += len(part)
        self.buffer = flat_buffer(size, tensors[0])  # gathers the profiles, and becomes the gradients
        self.slots = self.buffer.split(sizes)

    @staticmethod
    def pay_off(tensors: Sequence[Tensor]) -> bool:
        first = tensors[0]
        return not first.is_complex() and (len(tensors) > 1 or first.numel() >= (CACHED + 1 if first.is_cpu else LARGE))

    def __iter__(self) -> Iterator[Tensor]:
        return (pack[0] if len(pack) == 1 else torch.cat(pack) for pack in self.packs)

    def gradients(self) -> list[Tensor]:
        """The buffer, in the shapes and strides of the tensors."""
        flats = self.buffer.split([x.numel() for x in self.tensors])
        return [laid_out_like(x, flat) for x, flat in zip(self.tensors, flats)]


def split_along(axes: Sequence[int], size: int, *tensors: Tensor) -> Iterator[Sequence[Tensor]]:
    """Matching views of the tensors, cut along ``axes`` in turn until the first has at most ``size`` values."""
    first = tensors[0]
    if not axes or first.numel() <= size:
        yield tensors
        return
    length = max(size * first.shape[axes[0]] // first.numel(), 1)
    for parts in zip(*(x.split(length, axes[0]) for x in tensors)):
        yield from split_along(axes[1:], size, *parts)


def laid_out_like(x: Tensor, flat: Tensor) -> Tensor:
    """The start of ``flat`` in the shape of ``x``, with the axes in the same order in memory."""
    order = memory_order(x)
    stored = flat[: x.numel()].view([x.shape[axis] for axis in order])
    return stored.permute([order.index(axis) for axis in range(x.ndim)])


def flat_buffer(size: int, like: Tensor) -> Tensor:
    """NumPy asks Linux for huge pages, which makes the first write thrice as fast."""
    if not like.is_cpu or size <= CACHED or type(like) not in (Tensor, torch.nn.Parameter):
        return like.new_empty(size)
    memory = torch.from_numpy(np.empty(size * like.element_size(), np.uint8))
    return like.new_empty(0).set_(memory.untyped_storage(), 0, (size,), (1,))
