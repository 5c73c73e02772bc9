"""Sums over the channels of many tensors, and updates by a value for each channel, in few operations.

The tensors are cut or joined into chunks. Those of one shape lie side by side in a chunk, as a stack that one operation
sums. So the number of operations goes with the number of shapes in a model, and not with its depth.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ...._utils._chunks import bundles, copy_back, join, memory_order, row_slices
from ...layers._channels import Channels
from ...layers._shards import Shards, alike, local

Operand = Sequence[Tensor] | Tensor  # a tensor for each member, which may be a scalar; or a value for each channel


class _Piece(NamedTuple):
    """Some rows of one member, with the axes in the order of its memory."""

    member: int
    order: list[int] | None  # None if it is the tensor's own
    rows: slice
    shape: torch.Size
    channel: Tensor

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        tensor = tensors[self.member]
        if tensor.ndim == 0:
            return tensor.expand(self.shape)
        return (tensor if self.order is None else tensor.permute(self.order))[self.rows]


class _Chunk:
    def __init__(self, pieces: Sequence[_Piece]) -> None:
        self.pieces = pieces
        self.channel_entries = sum(piece.channel.numel() for piece in pieces)
        stacks = [list(stack) for _, stack in groupby(pieces, _shapes)]
        self._shapes = [torch.Size([len(stack), *stack[0].shape]) for stack in stacks]
        self._channel_shapes = [torch.Size([len(stack), *stack[0].channel.shape]) for stack in stacks]

    def gather(self, tensors: Sequence[Tensor]) -> Tensor:
        return join([piece.of(tensors) for piece in self.pieces])

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each entry of the pieces' channel numbers to a tensor that broadcasts against the chunk."""
        if len(self.pieces) == 1:
            return values.view(self.pieces[0].channel.shape)
        chunk = values.new_empty(sum(shape.numel() for shape in self._shapes))
        for stack, own in zip(_views(chunk, self._shapes), _views(values, self._channel_shapes)):
            stack.copy_(own)
        return chunk

    def sums(self, chunks: Sequence[Tensor]) -> list[Tensor]:
        """Sum along the axes on which the channel does not change. Each result has a row for each of ``chunks``."""
        if len(self.pieces) == 1:
            return [torch.stack([chunk.sum_to_size(self.pieces[0].channel.shape).reshape(-1) for chunk in chunks])]
        rows = len(chunks)
        stacks = _views(chunks[0][None] if rows == 1 else torch.stack(list(chunks)), self._shapes)
        return [stack.sum_to_size(rows, *shape).reshape(rows, -1) for stack, shape in zip(stacks, self._channel_shapes)]


class Stacks:
    """It is valid for as long as the members keep their devices and dtypes."""

    def __init__(self, channels: Channels) -> None:
        self._length = channels.length
        parameters = [member.parameter for member in channels.members]
        groups = alike(parameters)
        self._shards = Shards([parameters[places[0]] for places in groups])
        self._chunks: list[list[_Chunk]] = []  # for each group of tensors that can be joined
        self._channels: list[Tensor] = []  # the channel numbers of all the pieces of those chunks, in order
        for places in groups:
            pieces = [
                piece
                for place in places
                for piece in _pieces(place, local(parameters[place]), channels.members[place].own_channel())
            ]
            pieces.sort(key=_shapes)
            views = [piece.of(list(map(local, parameters))) for piece in pieces]
            self._chunks.append([_Chunk(pieces[bundle]) for bundle in bundles(views)])
            self._channels.append(torch.cat([piece.channel.flatten() for piece in pieces]))

    def apply(
        self,
        function: Callable[..., Sequence[Tensor]],
        tensors: Sequence[Tensor],
        *operands: Operand,
        in_place: bool = True,
    ) -> list[Tensor]:
        """Call ``function`` on matching chunks of the tensors, which it may change ``in_place``, and of the operands.

        For each of the tensors that it returns, give the sum in each channel, whole on every rank.
        """
        totals = []
        for group, channel in enumerate(self._channels):
            parts = []
            for chunk, arguments in self._walk(group, (tensors, *operands)):
                terms = function(*arguments)
                parts += chunk.sums(terms) if terms else []
                if in_place and len(chunk.pieces) > 1:
                    copy_back([piece.of(tensors) for piece in chunk.pieces], arguments[0])
            if parts:
                sums = torch.cat(parts, 1)
                rows = torch.arange(len(sums), device=sums.device)[:, None]
                # Unlike index_add, this adds in a fixed order on a GPU, so that the ranks of DDP agree.
                totals.append(
                    sums.new_zeros(len(sums), self._length).index_put_((rows, channel), sums, accumulate=True)
                )
        return list(self._shards(totals, "sum")) if totals else []

    def _walk(self, group: int, operands: Sequence[Operand]) -> Iterator[tuple[_Chunk, list[Tensor]]]:
        channel = self._channels[group]
        chunks = self._chunks[group]
        sizes = [chunk.channel_entries for chunk in chunks]
        columns = [
            map(_Chunk.spread, chunks, operand.to(channel.device)[channel].split(sizes))
            if isinstance(operand, Tensor)
            else map(_Chunk.gather, chunks, [operand] * len(chunks))
            for operand in operands
        ]
        return zip(chunks, map(list, zip(*columns)))


def _pieces(member: int, tensor: Tensor, channel: Tensor) -> Iterator[_Piece]:
    order = None if tensor.is_contiguous() else memory_order(tensor)
    if order is not None:
        tensor = tensor.permute(order)
        channel = channel.permute(order)
    if tensor.is_cpu and len(channel) == 1 < channel.numel():  # a CPU is slow along a short axis, such as a kernel's
        channel = channel.expand(1, *tensor.shape[1:])
    for rows in row_slices(tensor):
        yield _Piece(member, order, rows, tensor[rows].shape, channel if len(channel) == 1 else channel[rows])


def _shapes(piece: _Piece) -> tuple[torch.Size, torch.Size]:
    return piece.shape, piece.channel.shape


def _views(flat: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """Split the last axis into these shapes."""
    parts = flat.split([shape.numel() for shape in shapes], -1)
    return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes)]
