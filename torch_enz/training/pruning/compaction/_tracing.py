"""Find the coupled channels: from the dependency graph of Fang et al. (DepGraph, CVPR 2023), and attention's heads."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ...._utils._extras import require
from ...layers._layouts import is_transposed_linear
from ._sites import HEAD_COUNTS, Coupling, Site, pruner_of, width

_MIXING = (nn.Linear, nn.modules.conv._ConvNd, nn.Embedding)
_PER_CHANNEL = (nn.modules.batchnorm._NormBase, nn.PReLU)
_MOST_VISITS = 200  # of one node in one walk; each branch that meets there adds one or two


def traced_couplings(model: nn.Module, run: Callable[[nn.Module], list[Tensor]]) -> list[Coupling]:
    """All but those that reach an output, or a layer that computes across channels, as LayerNorm does."""
    pruning = require("torch_pruning", "compact")
    custom = {type(layer): pruner_of(layer) for layer in model.modules() if is_transposed_linear(layer)}
    couplings = list(_heads(model))
    with torch.enable_grad(), warnings.catch_warnings(), ExitStack() as hooks:
        for heads in couplings:
            _bridge(model, heads, hooks)
        warnings.simplefilter("ignore")
        graph = pruning.DependencyGraph().build_dependency(
            model.requires_grad_(),
            None,
            # A copy makes each output a node of its own in the graph.
            forward_fn=lambda model, _: [output.clone() for output in run(model) if output.requires_grad],
            customized_pruners=custom,
            verbose=False,
        )
    names = {layer: name for name, layer in model.named_modules()}
    visits: Counter[int] = Counter()
    widest = max(width(layer, side) for layer in names if _is_cuttable(layer) for side in ("input", "output"))
    for layer, node in graph.module2node.items():
        foreign = isinstance(layer, nn.Parameter) or (layer in names and not _is_cuttable(layer))
        for dependency in node.dependencies:
            _limit_visits(dependency, visits, foreign or node.type == pruning.ops.OPTYPE.OUTPUT)
            dependency.index_mapping = _BoundedMappings(dependency.index_mapping, widest)
    covered = {site.layer for coupling in couplings for site in coupling.sites if site.side == "output"}
    for layer, name in names.items():
        is_root = _is_cuttable(layer) and not _is_channelwise(layer) and not isinstance(layer, nn.Embedding)
        if not is_root or name in covered or layer not in graph.module2node:
            continue
        visits.clear()
        try:
            indices = list(range(width(layer, "output")))
            group = graph.get_pruning_group(layer, graph.get_pruner_of_module(layer).prune_out_channels, indices)
        except _DeadEnd:
            continue
        coupling = _coupling(group, graph, names)
        outputs = {site.layer for site in coupling.sites if site.side == "output"} if coupling else set()
        mixing = {name for name in outputs if not _is_channelwise(model.get_submodule(name))}
        if coupling and not mixing & covered:
            couplings.append(coupling)
            covered |= mixing
    return couplings


def gated_couplings(model: nn.Module, order: Sequence[str]) -> Iterator[Coupling]:
    """Each layer that is twice as wide as the next one to run reads: its halves may be a gate and a value."""
    layers = [
        (name, layer)
        for name in order
        if _is_cuttable(layer := model.get_submodule(name)) and not _is_channelwise(layer)
    ]
    for (name, layer), (next_name, reader) in pairwise(layers):
        if width(layer, "output") == 2 * (length := width(reader, "input")):
            channel = torch.arange(length)
            yield Coupling([Site(name, "output", channel.repeat(2)), Site(next_name, "input", channel)], length)


def _bridge(model: nn.Module, heads: Coupling, hooks: ExitStack) -> None:
    """Lead the graph straight from the projections to their reader: Torch-Pruning misreads what lies between."""
    *projections, reader = (model.get_submodule(site.layer) for site in heads.sites)
    outputs: list[Tensor] = []
    for layer in projections:
        hooks.enter_context(layer.register_forward_hook(lambda _, __, output: outputs.append(output)))
    hooks.enter_context(reader.register_forward_pre_hook(lambda _, x: x[0].detach() + 0 * sum(map(torch.sum, outputs))))


class _DeadEnd(Exception):
    """These channels cannot be taken out."""


class _BoundedMappings(list[Any]):
    """An edge's maps of indices, and then a check. A misread reshape multiplies the indices on each round of a walk."""

    def __init__(self, mappings: list[Any], most: int) -> None:
        super().__init__(mappings)
        self.most = most

    def __iter__(self) -> Iterator[Any]:
        yield from super().__iter__()
        yield self._check

    def _check(self, indices: list[Any]) -> list[Any]:
        if len(indices) > self.most:  # no layer has that many channels
            raise _DeadEnd
        return indices


def _limit_visits(dependency: Any, visits: Counter[int], barrier: bool) -> None:
    """End Torch-Pruning's walk at a barrier, or where it would never end itself.

    Slices that are joined again, as in rotary embeddings, shift its indices anew on each round.
    """
    is_triggered_by = dependency.is_triggered_by

    def visit(cut: Any) -> bool:
        visits[id(dependency)] += 1
        if barrier or visits[id(dependency)] > _MOST_VISITS:
            raise _DeadEnd
        return is_triggered_by(cut)

    dependency.is_triggered_by = visit


def _is_cuttable(layer: nn.Module) -> bool:
    return isinstance(layer, _MIXING + _PER_CHANNEL) or is_transposed_linear(layer)


def _is_channelwise(layer: nn.Module) -> bool:
    """After a concatenation such a layer serves several sets of channels."""
    return isinstance(layer, _PER_CHANNEL) or _is_depthwise(layer)


def _coupling(group: Any, graph: Any, names: dict[nn.Module, str]) -> Coupling | None:
    length = len(group[0].idxs)
    places = []
    for item in group:
        layer = item.dep.target.module
        if _is_cuttable(layer) and not (isinstance(layer, nn.PReLU) and layer.num_parameters == 1):
            side = "output" if graph.is_out_channel_pruning_fn(item.dep.handler) else "input"
            places.append((layer, side, torch.tensor(item.idxs), torch.tensor(item.root_idxs)))
    # The groups of a convolution must stay alike, so the channels at one place in each go together.
    fold = math.lcm(*(getattr(layer, "groups", 1) for layer, *_ in places if not _is_depthwise(layer)))
    if length % fold or not any(side == "input" for _, side, *_ in places):
        return None
    sites = []
    for layer, side, indices, roots in places:
        channel = torch.full((max(width(layer, side), int(indices.max()) + 1),), -1)
        channel[indices] = roots % (length // fold)
        sites.append(Site(names[layer], side, channel))
    return Coupling(sites, length // fold)


def _is_depthwise(layer: nn.Module) -> bool:
    return isinstance(layer, nn.modules.conv._ConvNd) and 1 < layer.groups == layer.out_channels


def _heads(model: nn.Module) -> Iterator[Coupling]:
    """Each module that counts heads and has projections for queries, keys and values, separate or fused.

    Queries that share a key go with it. The next linear layer in the model's order reads the result.
    """
    linear = [
        name for name, layer in model.named_modules() if isinstance(layer, nn.Linear) or is_transposed_linear(layer)
    ]
    for path, attention in model.named_modules():
        own = [name for name in linear if name.rpartition(".")[0] == path]
        projections, parts = (own[:3], 1) if len(own) >= 3 else (own[:1], 3)
        if not own or isinstance(attention, nn.MultiheadAttention) or projections[-1] == linear[-1]:
            continue
        widths = [width(model.get_submodule(name), "output") // parts for name in projections]
        size = _head_size(attention, max(widths))
        if size and min(widths) >= 2 * size:
            length = min(widths) // size
            reader = linear[linear.index(projections[-1]) + 1]
            sites = [
                Site(n, "output", (torch.arange(w) * length // w).repeat(parts)) for n, w in zip(projections, widths)
            ]
            yield Coupling(
                [*sites, Site(reader, "input", torch.arange(max(widths)) * length // max(widths))], length, path
            )


def _head_size(attention: nn.Module, queries: int) -> int | None:
    settings = {name: value for name, value in vars(attention).items() if isinstance(value, int) and value > 0}
    counted = [queries // settings[name] for name in HEAD_COUNTS if name in settings]
    return settings.get("head_dim", counted[0] if counted else None)
