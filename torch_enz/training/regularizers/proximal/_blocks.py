"""From the arguments of ``Proximal`` to the blocks that it shrinks: tensors of single weights, or sets of groups."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...layers._channels import Channels, Member, layer_channels, with_known_layout
from ...layers._layouts import Layout
from ...layers._parametrizations import Use, keeps_zeros
from ...layers._selection import Selection, Weight, select_weights
from ...layers._shards import gathered, local


class Entries:
    """One tensor, whose entries are kept or zeroed one by one."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameters = [parameter]
        self.length = parameter.numel()

    def sizes(self) -> Tensor:
        """The magnitudes on this rank."""
        return local(self.parameters[0]).abs()

    def whole_sizes(self) -> Tensor:
        return gathered(self.parameters[0].detach()).abs().flatten()

    def own_length(self) -> int:
        return local(self.parameters[0]).numel()

    def support(self) -> dict[Tensor, Tensor]:
        return {self.parameters[0]: gathered(self.parameters[0].detach()) != 0}


class Groups:
    """Groups of weights, in one tensor or several, that are kept or zeroed together."""

    def __init__(self, channels: Channels, labels: Tensor | None = None) -> None:
        """``labels`` gives the group of each entry of the mask that :meth:`support` returns."""
        self.channels = channels
        self.labels = labels
        self.length = channels.length
        self.parameters: list[Tensor] = [member.parameter for member in channels.members]

    def sizes(self) -> Tensor:
        """The norms, whole on every rank."""
        return self.channels.norms()

    whole_sizes = sizes

    def own_length(self) -> int:
        return self.length

    def width(self) -> float:
        """The mean number of weights in a group."""
        return sum(parameter.numel() for parameter in self.parameters) / max(self.length, 1) or 1.0

    def support(self) -> dict[Tensor, Tensor]:
        nonzero = self.channels.totals((local(parameter) != 0).float() for parameter in self.parameters) > 0
        return dict.fromkeys(
            self.parameters, nonzero if self.labels is None else nonzero[self.labels.to(nonzero.device)]
        )


Blocks = Sequence[Entries] | Sequence[Groups]


def chosen_weights(
    model: nn.Module | Tensor | Iterable[Tensor], include: Selection, exclude: Selection
) -> list[Weight]:
    """The selected weights of a model, or all the given tensors, named by their positions."""
    if isinstance(model, nn.Module):
        weights = select_weights(model, include, exclude)
    elif include is not None or exclude is not None:
        raise ValueError("include and exclude need a model. With plain parameters, pass only those to make sparse")
    else:
        tensors: list[Any] = list(model) if isinstance(model, Iterable) and not isinstance(model, Tensor) else [model]
        if not tensors or not all(isinstance(tensor, Tensor) for tensor in tensors):
            found = ", ".join(sorted({type(tensor).__name__ for tensor in tensors})) or "nothing"
            raise TypeError(f"model must be a torch.nn.Module, a tensor or an iterable of tensors, got {found}")
        use = Use(nn.Module(), "", "weight")
        weights = [
            Weight(str(place), tensor, use, Layout(0, 1) if tensor.ndim > 1 else None)
            for place, tensor in enumerate(dict.fromkeys(tensors))
        ]
    for weight in weights:
        if reason := _obstacle(weight):
            raise ValueError(f"Proximal cannot shrink the parameter {weight.name}, since {reason}")
    return weights


def _obstacle(weight: Weight) -> str | None:
    if not weight.parameter.is_floating_point():
        return f"its dtype is {weight.parameter.dtype}. Exclude it, or store it as real floating-point numbers"
    if weight.use.normalised is not None or not keeps_zeros(weight.use, weight.parameter):
        return "its layer normalises or transforms it before use. Exclude it, or remove the parametrization"
    return None


def make_blocks(weights: list[Weight], group: Any) -> Blocks:
    if group is None:
        return [Entries(weight.parameter) for weight in weights]
    if isinstance(group, str) and group not in ("input", "output"):
        raise ValueError(f"groups must be None, 'input', 'output' or a sequence of labels, got {group!r}")
    weights = with_known_layout(weights)
    if not weights:
        raise ValueError("groups needs a layer whose input and output axes are known. Pass plain parameters instead")
    if isinstance(group, str):
        return [Groups(channels) for channels in layer_channels(weights, group)]
    return [_labelled(weights, group)]


def _labelled(weights: list[Weight], group: Any) -> Groups:
    """Equal labels form one group, also across tensors."""
    labels = np.asarray(group.detach().cpu() if isinstance(group, Tensor) else group)
    numbers: dict[Any, int] = {}
    flat = labels.ravel().tolist()
    if any(label != label for label in flat):
        raise ValueError("groups holds NaN, which is no label. Give every input a label")
    index = torch.tensor([numbers.setdefault(label, len(numbers)) for label in flat], device="cpu").view(labels.shape)
    members = []
    for weight, inputs in zip(weights, layer_channels(weights, "input")):
        parameter, channel = inputs.members[0]
        if labels.shape == (inputs.length,):
            members.append(Member(parameter, index.to(channel.device)[channel]))
        elif labels.shape == parameter.shape:
            members.append(Member(parameter, index.to(channel.device)))
        else:
            raise ValueError(
                f"groups must have one label for each of the {inputs.length} inputs of the parameter {weight.name}, or"
                f" its shape {tuple(parameter.shape)}, got shape {labels.shape}. Use include to choose the layer"
            )
    return Groups(Channels(members, len(numbers)), index)


def input_groups(weights: list[Weight], blocks: Blocks) -> list[tuple[Tensor, int, Tensor]]:
    """If what is counted are inputs of one layer: each weight, its axis of inputs, and the group of each input."""
    if len(blocks) > 1:
        return []
    block = blocks[0]
    layouts = {id(weight.parameter): weight.layout for weight in weights}
    found = []
    for place, parameter in enumerate(block.parameters):
        layout = layouts[id(parameter)]
        axis = layout.inputs if layout else 0
        if isinstance(block, Groups):
            channel = block.channels.members[place].channel
        else:
            channel = torch.arange(block.length, device=local(parameter).device).view(parameter.shape)
        is_product = layout is None or not (layout.lookup or layout.groups > 1 or layout.stack is not None)
        if is_product and parameter.ndim and 1 < channel.numel() == channel.shape[axis]:
            found.append((parameter, axis, channel.flatten()))
    return found
