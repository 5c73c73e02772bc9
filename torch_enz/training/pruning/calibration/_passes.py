"""Run a model as far as some of its layers, without running again the blocks that are already done.

A *chain* is a container whose blocks each take the output of the one before, as a transformer's do. To reach block k,
the blocks before it are made to return the stored output of block k − 1. So the work grows with the depth, not with
its square, and the model's own code still prepares each block's other arguments.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .._calling import call


class Stage(NamedTuple):
    """Layers that read the same input, and so can be refitted from one pass."""

    layers: list[nn.Module]
    blocks: tuple[nn.Module, ...]  # their chain, up to and including the block that holds them; empty outside a chain


class _Reached(Exception):
    """The pass has come far enough."""


def find_stages(model: nn.Module, batches: Sequence[Any], layers: Sequence[nn.Module]) -> list[Stage]:
    """The layers in the order in which they run. Those that no batch reaches are left out."""
    runs: dict[nn.Module, list[nn.Module]] = {}
    last: list[Any] = [None, None]  # the input of the last new layer, and that layer's stage

    def see(layer: nn.Module, args: tuple[Any, ...]) -> None:
        if layer not in runs and args:
            runs[layer] = last[1] if args[0] is last[0] else []
            runs[layer].append(layer)
            last[:] = args[0], runs[layer]

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(see))
        chains = _chains(model, batches[0])
        for batch in batches[1:]:  # a layer may run for some inputs only, as an expert does
            if len(runs) < len(layers):
                call(model, batch)
    blocks = {
        layer: tuple(chain[:end]) for chain in chains for end, own in enumerate(chain, 1) for layer in own.modules()
    }
    return [Stage(own, blocks.get(first, ())) for first, own in runs.items() if own[0] is first]


def _chains(model: nn.Module, batch: Any) -> list[list[nn.Module]]:
    """The outermost ones."""
    containers = [list(module) for module in model.modules() if isinstance(module, nn.ModuleList | nn.Sequential)]
    previous = {block: own[place - 1] if place else None for own in containers for place, block in enumerate(own)}
    seen: dict[nn.Module | None, tuple[list[Tensor], list[Tensor]]] = {}
    linked: dict[nn.Module, list[bool]] = {block: [] for block in previous}

    def see(block: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        inputs, (given, made) = _tensors((args, kwargs)), seen.pop(previous[block], ([], []))
        passed_on = bool(inputs and made) and inputs[0] is made[0]
        linked[block].append(previous[block] is None or (passed_on and {*map(id, inputs)} <= {*map(id, given + made)}))
        seen[block] = inputs, _tensors(output)

    with ExitStack() as hooks:
        for block in previous:
            hooks.enter_context(block.register_forward_hook(see, with_kwargs=True))
        call(model, batch)
    chains: list[list[nn.Module]] = []
    inside: set[nn.Module] = set()
    for own in containers:
        if len(own) > 1 and all(linked[block] == [True] for block in own) and own[0] not in inside:
            chains.append(own)
            inside.update(module for block in own for module in block.modules())
    return chains


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class Stream:
    """The passes of one batch through one version of the model, dense or pruned."""

    def __init__(self, model: nn.Module, batch: Any) -> None:
        self.model, self.batch = model, batch
        self._done: tuple[nn.Module, ...] = ()
        self._output: Any = None  # of the last of those blocks

    def inputs(self, stage: Stage) -> dict[nn.Module, Tensor]:
        """The first input of each layer of the stage that runs."""
        found: dict[nn.Module, Tensor] = {}

        def see(layer: nn.Module, args: tuple[Any, ...]) -> None:
            found.setdefault(layer, args[0])
            if len(found) == len(stage.layers):
                raise _Reached

        with ExitStack() as hooks:
            for layer in stage.layers:
                hooks.enter_context(layer.register_forward_pre_hook(see))
            self._run(stage.blocks[:-1], stop=False)
        return found

    def outputs(self, stages: Sequence[Stage]) -> dict[nn.Module, Tensor]:
        """The first output of each layer in the stages of one block, on the CPU."""
        found, blocks = dict[nn.Module, Tensor](), stages[0].blocks
        layers = [layer for stage in stages for layer in stage.layers]

        def see(layer: nn.Module, args: Any, output: Tensor) -> None:
            found.setdefault(layer, output.to("cpu", copy=True))
            if len(found) == len(layers) and not blocks:
                raise _Reached

        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_hook(see, prepend=True))
            self._run(blocks, stop=True)
        return found

    def _run(self, blocks: tuple[nn.Module, ...], stop: bool) -> None:
        """Store the output of the last of the ``blocks``, and ``stop`` there or go on."""
        if blocks[: len(self._done)] != self._done or (stop and blocks == self._done):
            self._done, self._output = (), None

        def store(block: nn.Module, args: Any, output: Any) -> None:
            self._done, self._output = blocks, _copied(output)
            if stop:
                raise _Reached

        with ExitStack() as hooks, _replaced(self._done, self._output), suppress(_Reached):
            if len(blocks) > len(self._done):
                hooks.enter_context(blocks[-1].register_forward_hook(store))
            call(self.model, self.batch)


def _copied(output: Any) -> Any:
    """What comes next may work in place."""
    return tree_map_only(Tensor, Tensor.clone, output)


@contextmanager
def _replaced(blocks: Sequence[nn.Module], output: Any) -> Iterator[None]:
    """Make the blocks return a copy of ``output`` without running."""
    own, copy = [vars(block).get("forward") for block in blocks], _copied(output)
    try:
        for block in blocks:
            vars(block)["forward"] = lambda *_, **__: copy
        yield
    finally:
        for block, forward in zip(blocks, own):
            vars(block).pop("forward", None)
            if forward is not None:
                vars(block)["forward"] = forward
