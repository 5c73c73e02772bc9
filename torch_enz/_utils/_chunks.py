"""Work in chunks that suit the device.

On a CPU a chunk stays in the cache from one operation to the next, so large tensors are cut. On a GPU each operation
costs a kernel launch, so many tensors are joined. Either way, temporaries take a bounded amount of memory.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

_ON_CPU = 2**21  # values that stay in the cache
_ELSEWHERE = 2**25  # values that keep a GPU busy
_ARRAYS = 8  # a step of training reads or writes about this many arrays of a chunk's size


def per_chunk(like: Tensor, size: int = 1, *, arrays: int = 1) -> int:
    """How many items of ``size`` values go into a chunk on the device of ``like``: at least one.

    ``arrays`` is the number of arrays of a chunk's size that should share a CPU's cache.
    """
    return max((_ON_CPU // arrays if like.is_cpu else _ELSEWHERE) // size, 1)


def memory_order(tensor: Tensor) -> list[int]:
    """The axes from the one with the longest stride to the one with the shortest."""
    return sorted(range(tensor.ndim), key=tensor.stride, reverse=True)


def row_slices(tensor: Tensor) -> list[slice]:
    """Cuts of the first axis into parts of at most one chunk, or of one row if that is more."""
    rows = max(len(tensor) * per_chunk(tensor, arrays=_ARRAYS) // max(tensor.numel(), 1), 1)
    return [slice(start, start + rows) for start in range(0, max(len(tensor), 1), rows)]


def bundles(tensors: Sequence[Tensor]) -> Iterator[slice]:
    """Runs of consecutive tensors that together fit into a chunk. A larger tensor is a run by itself."""
    start = 0
    size = 0
    for place, tensor in enumerate(tensors):
        if place > start and size + tensor.numel() > per_chunk(tensor, arrays=_ARRAYS):
            yield slice(start, place)
            start = place
            size = 0
        size += tensor.numel()
    yield slice(start, len(tensors))


def join(tensors: Sequence[Tensor]) -> Tensor:
    """A single tensor as it is, or a new vector with the entries of several."""
    return tensors[0] if len(tensors) == 1 else torch.cat([tensor.reshape(-1) for tensor in tensors])


def copy_back(tensors: Sequence[Tensor], joined: Tensor) -> None:
    """Pass on to the tensors what was written into the result of :func:`join`."""
    if len(tensors) > 1:
        parts = joined.split([tensor.numel() for tensor in tensors])
        torch._foreach_copy_(list(tensors), [part.view(tensor.shape) for part, tensor in zip(parts, tensors)])


def in_chunks(*columns: Sequence[Tensor], written: int = 0, cut: bool = True) -> Iterator[list[Tensor]]:
    """Matching chunks of several lists of tensors, of which the first ``written`` may be changed in place.

    Each tensor broadcasts against the one at its place in the first list. A chunk may have any shape. Without ``cut``,
    large tensors stay whole.
    """
    alike: dict[object, list[Sequence[Tensor]]] = {}
    for tensors in zip(*columns, strict=True):
        pieces = alike.setdefault((tensors[0].device, *(tensor.dtype for tensor in tensors)), [])
        views = _matching_views(tensors)
        slices = row_slices(views[0]) if cut else []
        pieces += [[view[rows] for view in views] for rows in slices] if len(slices) > 1 else [views]
    for pieces in alike.values():
        for bundle in bundles([piece[0] for piece in pieces]):
            parts = list(zip(*pieces[bundle]))
            chunks = [join(part) for part in parts]
            yield chunks
            for part, chunk in zip(parts[:written], chunks):
                copy_back(part, chunk)


def _matching_views(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Views in the order of the first tensor's memory, which are flat where all the strides allow it."""
    first = tensors[0]
    views = [tensor.detach() if tensor.shape == first.shape else tensor.expand(first.shape) for tensor in tensors]
    if not first.is_contiguous():
        views = [view.permute(memory_order(first)) for view in views]
    if all(view.is_contiguous() or not any(view.stride()) for view in views):
        return [view.view(-1) for view in views]
    return views
