"""A set of coupled channels, as the places in a model where it appears."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...._utils._extras import require
from ...layers._channels import Channels, Member
from ...layers._layouts import is_transposed_linear, layout_of


class Site(NamedTuple):
    """The outputs or inputs of one layer, and the channel that each belongs to; −1 for none."""

    layer: str
    side: str
    channel: Tensor


class Coupling(NamedTuple):
    sites: list[Site]
    length: int
    attention: str | None = None  # the module whose heads these channels are

    def channels(self, model: nn.Module) -> Channels:
        members = [member for site in self.sites for member in _members(model, site, self.length)]
        return Channels(members, self.length)

    def readers(self, model: nn.Module) -> list[Member]:
        """The weights that take these channels as inputs."""
        return [member for site in self.sites if site.side == "input" for member in _members(model, site, self.length)]


def width(layer: Any, side: str) -> int:
    """The number of a layer's outputs or inputs."""
    layout = layout_of(layer, "", "weight", layer.weight.shape) if layer.weight is not None else None
    if layout is None:
        return getattr(layer, "num_features", None) or layer.weight.numel()
    return layout.channels(layer.weight.shape, side, torch.device("cpu"))[1]


def _members(model: nn.Module, site: Site, length: int) -> list[Member]:
    layer = model.get_submodule(site.layer)
    members = []
    for name, parameter in layer.named_parameters(recurse=False):
        channel = site.channel.where(site.channel >= 0, length).to(parameter.device)
        if layout := layout_of(layer, "", name, parameter.shape):
            members.append(Member(parameter, channel[layout.channels(parameter.shape, site.side, channel.device)[0]]))
        elif site.side == "output":
            members.append(Member(parameter, channel))
    return members


@torch.no_grad()
def clear(model: nn.Module, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> None:
    """Set the ``pruned`` channels to zero."""
    for coupling, mask in zip(couplings, pruned):
        for member in coupling.channels(model).members:
            member.parameter.masked_fill_(member.spread(mask), 0)


@torch.no_grad()
def remove(model: nn.Module, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> None:
    """Cut the ``pruned`` channels out. Each side of a layer is cut once, so that no index moves."""
    doomed: dict[tuple[str, str], list[int]] = {}
    for coupling, mask in zip(couplings, pruned):
        for layer, side, channel in coupling.sites:
            gone = (mask.cpu()[channel] & (channel >= 0)).nonzero().flatten().tolist()
            doomed.setdefault((layer, side), []).extend(gone)
        if coupling.attention is not None:
            _recount_heads(model.get_submodule(coupling.attention), int((~mask).sum()), coupling.length)
    pruners = {name: pruner_of(model.get_submodule(name)) for name, _ in doomed}  # a cut can change a layer's kind
    for (name, side), indices in doomed.items():
        cut = pruners[name].prune_out_channels if side == "output" else pruners[name].prune_in_channels
        cut(model.get_submodule(name), indices)


HEAD_COUNTS = ("num_heads", "num_attention_heads", "n_heads", "n_head", "heads")
_HEAD_TOTALS = (*HEAD_COUNTS, "num_key_value_heads", "all_head_size", "split_size", "inner_dim", "attn_dim")


def _recount_heads(attention: nn.Module, kept: int, before: int) -> None:
    for name in _HEAD_TOTALS:
        if isinstance(vars(attention).get(name), int):
            setattr(attention, name, getattr(attention, name) * kept // before)


def pruner_of(layer: nn.Module) -> Any:
    """Torch-Pruning's surgeon for this layer. It has none for Hugging Face's ``Conv1D``."""
    pruning = require("torch_pruning", "compact")
    if not is_transposed_linear(layer):
        return pruning.function.PrunerBox[pruning.ops.module2type(layer)]

    class TransposedLinear(pruning.BasePruningFunc):  # type: ignore[name-defined]
        def prune_out_channels(self, layer: Any, indices: list[int]) -> None:
            kept = sorted(set(range(layer.nf)) - set(indices))
            layer.weight = self._prune_parameter_and_grad(layer.weight, kept, 1)
            layer.bias = self._prune_parameter_and_grad(layer.bias, kept, 0)
            layer.nf = len(kept)

        def prune_in_channels(self, layer: Any, indices: list[int]) -> None:
            kept = sorted(set(range(len(layer.weight))) - set(indices))
            layer.weight = self._prune_parameter_and_grad(layer.weight, kept, 0)
            layer.nx = len(kept)

        def get_out_channels(self, layer: Any) -> int:
            return layer.nf

        def get_in_channels(self, layer: Any) -> int:
            return len(layer.weight)

    return TransposedLinear()
