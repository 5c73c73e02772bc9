"""What a model does with its layers: the order in which they run, and the blocks that they belong to.

A *chain* is a container whose blocks each take the output of the one before, as a transformer's do. To reach block k,
a pass needs only the output of block k − 1.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._calling import call
from ._regression import computes_a_product


class Stage(NamedTuple):
    """Layers that read the same input, and so can be refitted from one pass."""

    layers: list[nn.Module]
    blocks: tuple[nn.Module, ...]  # their chain, up to and including the block that holds them; empty outside a chain
    earlier: tuple[nn.Module, ...]  # modules that hold a whole chain, and have returned before this chain starts
    repeats: bool  # whether one of the layers runs more than once


class Trace(NamedTuple):
    stages: list[Stage]
    norms: dict[nn.Module, Any]  # the batch normalisation that takes each layer's output, where one does


def trace(model: nn.Module, batches: Sequence[Any], layers: Sequence[nn.Module]) -> Trace:
    """Leaves out the layers that no batch reaches, and those that do something else than their product."""
    runs: dict[nn.Module, list[nn.Module]] = {}  # the layers of each one's stage
    calls: Counter[nn.Module] = Counter()
    reached: set[nn.Module] = set()
    repeated: set[nn.Module] = set()
    norms: dict[nn.Module, Any] = {}
    outputs: dict[nn.Module, Tensor] = {}  # of the last layer
    last: list[Any] = [None, None]  # the input of the last new layer, and that layer's stage

    def see_layer(layer: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        calls[layer] += 1
        reached.add(layer)
        if calls[layer] > 1:
            repeated.add(layer)
        elif layer not in runs and args and computes_a_product(layer, args[0], output):
            runs[layer] = last[1] if args[0] is last[0] else []
            runs[layer].append(layer)
            last[:] = args[0], runs[layer]
            outputs.clear()
            outputs[layer] = output

    def see_norm(norm: Any, args: tuple[Any, ...]) -> None:
        calls[norm] += 1
        for layer, output in outputs.items():  # a linear layer has its channels last, and a normalisation second
            if args and args[0] is output and (output.ndim == 2 or isinstance(layer, nn.modules.conv._ConvNd)):
                norms[layer] = norm

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(see_layer, prepend=True))
        for norm in model.modules():
            if isinstance(norm, nn.modules.batchnorm._BatchNorm) and norm.running_mean is not None:
                hooks.enter_context(norm.register_forward_pre_hook(see_norm))
        chains, holders = _chains(model, batches[0])
        own_norms = {layer: norm for layer, norm in norms.items() if calls[layer] == calls[norm] == 1}
        for batch in batches[1:]:  # a layer may run for some inputs only, as an expert does
            if len(reached) < len(layers):
                calls.clear()
                call(model, batch)

    homes: dict[nn.Module, list[tuple[nn.Module, ...]]] = {}
    for chain in chains:
        for end, block in enumerate(chain, 1):
            for layer in block.modules():
                homes.setdefault(layer, []).append(tuple(chain[:end]))
    stages = []
    for own in (own for first, own in runs.items() if own[0] is first):
        repeats = not repeated.isdisjoint(own)
        blocks = homes.get(own[0], [()])[0]
        if repeats and any(_times_in(model, layer) > _times_in(blocks[-1], layer) for layer in own if blocks):
            blocks = ()  # a layer that several blocks share
        stages.append(Stage(own, blocks, holders.get(blocks[0], ()) if blocks else (), repeats))
    return Trace(stages, own_norms)


def _times_in(module: nn.Module, layer: nn.Module) -> int:
    return sum(own is layer for _, own in module.named_modules(remove_duplicate=False))


def _chains(model: nn.Module, batch: Any) -> tuple[list[list[nn.Module]], dict[nn.Module, tuple[nn.Module, ...]]]:
    """The outermost chains; and for each one's first block, the holders of the chains that are over by then."""
    containers = {
        module: module if isinstance(module, nn.Sequential) else model.get_submodule(name.rpartition(".")[0])
        for name, module in model.named_modules()
        if isinstance(module, nn.ModuleList | nn.Sequential) and len(module) > 1
    }
    previous = {block: own[place - 1] if place else None for own in containers for place, block in enumerate(own)}
    seen: dict[nn.Module | None, tuple[list[Tensor], list[Tensor]]] = {}
    linked: dict[nn.Module, list[bool]] = {block: [] for block in previous}
    returned: list[nn.Module] = []

    def see(block: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        inputs, (given, made) = _tensors((args, kwargs)), seen.pop(previous[block], ([], []))
        passed_on = bool(inputs and made) and inputs[0] is made[0]
        linked[block].append(previous[block] is None or (passed_on and {*map(id, inputs)} <= {*map(id, given + made)}))
        if block not in last_blocks:
            seen[block] = inputs, _tensors(output)

    last_blocks = {own[-1] for own in containers}
    with ExitStack() as hooks:
        for block in previous:
            hooks.enter_context(block.register_forward_hook(see, with_kwargs=True))
        for module in {*previous, *containers.values()}:
            hooks.enter_context(module.register_forward_hook(lambda module, *_: returned.append(module)))
        call(model, batch)
    chains: list[list[nn.Module]] = []
    holders: list[nn.Module] = []
    inside: set[nn.Module] = set()
    for own, holder in containers.items():
        if all(linked[block] == [True] for block in own) and own[0] not in inside:
            chains.append(list(own))
            holders += [holder] if returned.count(holder) == 1 else []
            inside.update(module for block in own for module in block.modules())
    over = {chain[0]: set(returned[: returned.index(chain[0])]) for chain in chains}
    return chains, {first: tuple(holder for holder in holders if holder in own) for first, own in over.items()}


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
