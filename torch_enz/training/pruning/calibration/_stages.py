"""What a model does with its layers: the order in which they run, and the blocks that they belong to.

A *chain* is a container whose blocks each take the output of the one before, as a transformer's do. To reach block k,
a pass needs only the output of block k − 1.
"""

from collections import Counter
from collections.abc import Sequence, Set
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
    earlier: tuple[nn.Module, ...]  # modules that are over by then: parts of that block, and holders of whole chains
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
    returned: list[nn.Module] = []  # in the first batch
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
        with ExitStack() as first_pass:
            for module in model.modules():
                first_pass.enter_context(module.register_forward_hook(lambda module, *_: returned.append(module)))
            chains = _chains(model, batches[0])
        own_norms = {layer: norm for layer, norm in norms.items() if calls[layer] == calls[norm] == 1}
        for batch in batches[1:]:  # a layer may run for some inputs only, as an expert does
            if len(reached) < len(layers):
                calls.clear()
                call(model, batch)

    homes: dict[nn.Module, tuple[nn.Module, ...]] = {}
    for chain in chains:
        for end, block in enumerate(chain, 1):
            homes |= dict.fromkeys(block.modules(), tuple(chain)[:end])
    holders = [_holder(model, chain) for chain in chains]
    once = {module for module, times in Counter(returned).items() if times == 1}
    stages = []
    for own in (own for first, own in runs.items() if own[0] is first):
        repeats = not repeated.isdisjoint(own)
        blocks = homes.get(own[0], ())
        if repeats and blocks and any(_times_in(model, layer) > _times_in(blocks[-1], layer) for layer in own):
            blocks = ()  # a layer that several blocks share
        over = once.intersection(returned[: returned.index(own[0])] if blocks and own[0] in once else ())
        earlier = [*over.intersection(holders), *_largest_parts(blocks[-1], over, runs.keys())] if over else []
        stages.append(Stage(own, blocks, tuple(earlier), repeats))
    return Trace(stages, own_norms)


def _holder(model: nn.Module, chain: nn.Module) -> nn.Module:
    """The module that calls a chain's blocks."""
    parents = (module for module in model.modules() if chain in module.children())
    return chain if isinstance(chain, nn.Sequential) else next(parents, model)


def _largest_parts(module: nn.Module, over: Set[nn.Module], layers: Set[nn.Module]) -> list[nn.Module]:
    """Of those that are ``over`` and hold one of the layers."""
    if module in over:
        return [] if layers.isdisjoint(module.modules()) else [module]
    return [part for child in module.children() for part in _largest_parts(child, over, layers)]


def _times_in(module: nn.Module, layer: nn.Module) -> int:
    return sum(own is layer for _, own in module.named_modules(remove_duplicate=False))


def _chains(model: nn.Module, batch: Any) -> list[Any]:
    """The outermost ones."""
    containers = [own for own in model.modules() if isinstance(own, nn.ModuleList | nn.Sequential) and len(own) > 1]
    previous = {block: own[place - 1] if place else None for own in containers for place, block in enumerate(own)}
    seen: dict[nn.Module | None, tuple[list[Tensor], list[Tensor]]] = {}
    linked: dict[nn.Module, list[bool]] = {block: [] for block in previous}

    def see(block: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        inputs = _tensors((args, kwargs))
        (given, made) = seen.pop(previous[block], ([], []))
        passed_on = bool(inputs and made) and inputs[0] is made[0]
        linked[block].append(previous[block] is None or (passed_on and {*map(id, inputs)} <= {*map(id, given + made)}))
        if block not in last_blocks:
            seen[block] = inputs, _tensors(output)

    last_blocks = {own[-1] for own in containers}
    with ExitStack() as hooks:
        for block in previous:
            hooks.enter_context(block.register_forward_hook(see, with_kwargs=True))
        call(model, batch)
    chains = []
    inside: set[nn.Module] = set()
    for own in containers:
        if all(linked[block] == [True] for block in own) and own[0] not in inside:
            chains.append(own)
            inside.update(module for block in own for module in block.modules())
    return chains


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
