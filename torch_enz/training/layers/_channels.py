"""Channels: sets of entries, in one tensor or several, that are measured and pruned as one."""

import warnings
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...measures._evaluation import merge_locally
from ...measures._magnitudes import as_float, floored, magnitude
from ._selection import Weight
from ._shards import across, alike, local, own_part, shard_of


class Member(NamedTuple):
    """The channel of each entry of ``parameter``, shaped to broadcast. One past the last channel is none."""

    parameter: nn.Parameter
    channel: Tensor

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each channel to one for each entry on this rank; 0 for an entry in no channel."""
        device = local(self.parameter).device
        return torch.cat([values, values.new_zeros(1)]).to(device)[self.own_channel()]

    def sums(self, values: Tensor) -> Tensor:
        """Over the axes along which the channel does not change."""
        summed = [axis for axis, size in enumerate(self.channel.shape) if size == 1]
        return values.sum(summed, keepdim=True) if summed else values

    def own_channel(self) -> Tensor:
        return own_part(self.channel, shard_of(self.parameter)).to(local(self.parameter).device)


class Channels(NamedTuple):
    members: list[Member]
    length: int
    blocks: int = 1  # runs of consecutive channels that each lose the same fraction

    def totals(self, values: Iterable[Tensor]) -> Tensor:
        """The sum in each channel of ``values``, one for each member; whole on every rank."""
        for place, member in enumerate(self.members):
            device = local(member.parameter).device
            if member.channel.device != device:  # the model has moved, and its channels follow it once
                with torch.inference_mode(False):
                    self.members[place] = member._replace(channel=member.channel.to(device))
        totals = []
        reduced = [member.sums(value) for member, value in zip(self.members, values)]
        for places in alike([member.parameter for member in self.members]):
            members = [self.members[place] for place in places]
            sums = torch.cat([reduced[place].flatten() for place in places])
            channel = torch.cat([member.own_channel().flatten() for member in members])
            # Unlike index_add, this adds in a fixed order on a GPU, so that the ranks of DDP agree.
            total = sums.new_zeros(self.length + 1).index_put((channel,), sums, accumulate=True)
            totals.append(across(total[:-1], shard_of(members[0].parameter)))
        return merge_locally(totals, "sum")

    def norms(self) -> Tensor:
        """The ℓ2 norm of each channel."""
        squares = self.totals(_squares(local(member.parameter)) for member in self.members)
        return floored(squares).sqrt() * (squares != 0)  # the root has no slope at an empty channel


def joined(sets: Sequence[Channels]) -> Channels:
    """The channels of several sets in which every entry has one, numbered through."""
    starts = [0, *accumulate(channels.length for channels in sets)]
    members = [
        Member(m.parameter, m.channel + start) for channels, start in zip(sets, starts) for m in channels.members
    ]
    return Channels(members, starts[-1])


def _squares(part: Tensor) -> Tensor:
    return magnitude(part).square() if part.is_complex() else as_float(part).square()


def layer_channels(weights: Sequence[Weight], side: str) -> list[Channels]:
    """Each layer's own ``"output"`` or ``"input"`` channels. Each entry of a vector is a channel."""
    found: dict[object, Channels] = {}
    for weight in weights:
        parameter = weight.parameter
        layout = weight.layout
        device = local(weight.parameter).device
        if layout is None:
            channel = torch.arange(parameter.numel(), device=device).view(parameter.shape)
            length = parameter.numel()
        else:
            channel, length = layout.channels(parameter.shape, side, device)
        key = (weight.use.layer, layout.unit) if layout and layout.unit and side == "output" else weight.name
        channels = found.setdefault(key, Channels([], length, layout.blocks(parameter.shape) if layout else 1))
        channels.members.append(Member(parameter, channel))
    return list(found.values())


def with_known_layout(weights: Sequence[Weight]) -> list[Weight]:
    """Leave out, with a warning, the matrices whose axes could mean anything."""
    unknown = [w.name for w in weights if w.layout is None and sum(size > 1 for size in w.parameter.shape) > 1]
    warn_left_dense(unknown, "it is not known which axis holds their inputs and which their outputs")
    return [weight for weight in weights if weight.name not in unknown]


def warn_left_dense(names: Sequence[str], reason: str) -> None:
    if names:
        message = f"these weights stay dense, since {reason}: {listed(names)}. Exclude them to silence this"
        warnings.warn(message, stacklevel=2)


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
