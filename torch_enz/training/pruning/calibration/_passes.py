"""Run a model as far as some of its layers, without running again what is already done.

What is done is made to return its stored output: the blocks before the present one, and that block's earlier parts.
So the work grows with the depth, not with its square, and the model's own code still prepares each block's arguments.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._calling import call
from ._stages import Stage

Calls = dict[nn.Module, list[Tensor]]  # a tensor for each time that a layer ran


class _Reached(Exception):
    """The pass has come far enough."""


class Stream:
    """The passes of one batch through one version of the model, dense or pruned."""

    def __init__(self, model: nn.Module, batch: Any) -> None:
        self.model = model
        self.batch = batch
        self._done: tuple[nn.Module, ...] = ()
        self._output: Any = None  # of the last of those blocks
        self._stored: dict[nn.Module, Any] = {}  # the outputs of other modules

    def inputs(self, stage: Stage, calls: Mapping[nn.Module, int]) -> Calls:
        """The inputs of the stage's layers. The pass ends once each layer has had its number of ``calls``."""
        found: Calls = {}

        def see(layer: nn.Module, args: tuple[Any, ...]) -> None:
            if args:  # the model may change it in place, unless the pass ends here
                found.setdefault(layer, []).append(args[0].clone() if stage.repeats else args[0])
            if all(len(found.get(own, ())) >= max(calls.get(own, 1), 1) for own in stage.layers):
                raise _Reached

        with ExitStack() as hooks:
            for layer in stage.layers:
                hooks.enter_context(layer.register_forward_pre_hook(see))
            self._run(stage, stage.blocks[:-1], stop=False)
        return found

    def outputs(self, stages: Sequence[Stage]) -> Calls:
        """The outputs of each layer in the stages of one block, on the CPU."""
        found: Calls = {}
        layers = [layer for stage in stages for layer in stage.layers]
        may_stop = not (stages[0].blocks or any(stage.repeats for stage in stages))

        def see(layer: nn.Module, args: Any, output: Tensor) -> None:
            found.setdefault(layer, []).append(output.to("cpu", copy=True))
            if may_stop and len(found) == len(layers):
                raise _Reached

        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_hook(see, prepend=True))
            self._run(stages[0], stages[0].blocks, stop=True)
        return found

    def _run(self, stage: Stage, blocks: tuple[nn.Module, ...], stop: bool) -> None:
        """Store the output of the last of the ``blocks``, and ``stop`` there or go on."""
        if blocks[: len(self._done)] != self._done or (stop and blocks == self._done):
            self._done = ()
            self._output = None

        def store_block(block: nn.Module, args: Any, output: Any) -> None:
            self._done = blocks
            self._output = _copied(output)
            if stop:
                raise _Reached

        def store(module: nn.Module, args: Any, output: Any) -> None:
            new.setdefault(module, []).append(_copied(output))

        new: dict[nn.Module, list[Any]] = {}
        stored = {module: own for module, own in self._stored.items() if {*stage.layers}.isdisjoint(module.modules())}
        skipped = _copied(self._output)
        replacements = {module: partial(_copied, output) for module, output in stored.items()}
        with ExitStack() as hooks, suppress(_Reached):
            hooks.enter_context(_replaced(replacements | dict.fromkeys(self._done, lambda: skipped)))
            for module in stage.earlier - stored.keys():
                hooks.enter_context(module.register_forward_hook(store, prepend=True))
            if len(blocks) > len(self._done):
                hooks.enter_context(blocks[-1].register_forward_hook(store_block))
            call(self.model, self.batch)
        stored |= {module: outputs[0] for module, outputs in new.items() if len(outputs) == 1}
        self._stored = {module: output for module, output in stored.items() if module in stage.earlier}


def _copied(output: Any) -> Any:
    """What comes next may work in place."""
    return tree_map_only(Tensor, Tensor.clone, output)


@contextmanager
def _replaced(results: Mapping[nn.Module, Any]) -> Iterator[None]:
    """Make each module return what its function gives, without running."""
    own = {module: vars(module).get("forward") for module in results}
    try:
        for module, result in results.items():
            vars(module)["forward"] = lambda *_, _result=result, **__: _result()
        yield
    finally:
        for module, forward in own.items():
            vars(module).pop("forward", None)
            if forward is not None:
                vars(module)["forward"] = forward
