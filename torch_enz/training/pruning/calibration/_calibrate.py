"""Prune one layer after another. Each is refitted to give the dense model's outputs from the pruned model's inputs, and
so makes up for some of the error before it.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ...._utils._numerics import plain_arithmetic
from ...._utils._progress import Progress
from ...layers._shards import is_distributed
from .._calling import as_arguments
from .._patterns import ByChannel, Pattern
from ..compaction._sites import Coupling
from ._choices import ChannelChoice, WeightChoice
from ._originals import Originals, undone_on_error
from ._padding import Padding
from ._passes import Stream
from ._regression import LayerRegression, is_refittable, product
from ._stages import Stage, trace


@torch.no_grad()
def calibrate(
    model: nn.Module,
    pattern: Pattern,
    couplings: Sequence[Coupling],
    sparsity: float,
    batches: Iterable[Any],
    progress: bool | None,
) -> Iterable[Tensor]:
    """The mask of each of the pattern's weights. After an error the model is as it was."""
    if isinstance(pattern, ByChannel) and not couplings:
        raise ValueError(
            'calibrate with pattern="channel" must know which layers read each channel: give the Sparsifier'
            " example_inputs"
        )
    if any(is_distributed(weight.parameter) for weight in pattern.weights):
        raise ValueError("calibrate needs whole weights: call it before the model is sharded")
    if isinstance(batches, Mapping) or not (batches := [as_arguments(model, batch) for batch in batches]):
        raise ValueError("batches must hold at least one batch: put a single one in a list")
    choice = (
        ChannelChoice(model, pattern, couplings, sparsity)
        if isinstance(pattern, ByChannel)
        else WeightChoice(pattern, sparsity)
    )
    weights = {weight.use.layer: weight for weight in choice.weights if is_refittable(weight)}
    with undone_on_error() as originals, _plainly_evaluating(model):
        stages, norms = trace(model, batches, list(weights))
        layers = [layer for stage in stages for layer in stage.layers]
        padding = Padding(model, batches, layers)

        def regressions(only: Iterable[nn.Module]) -> Iterator[LayerRegression]:
            problems = {layer: LayerRegression(weights[layer], norms.get(layer)) for layer in only}
            return _gathered(model, batches, stages, problems, padding, originals)

        choice.prepare(layers, regressions)
        traced = {weights[layer].name for layer in layers}
        unfitted = [weight for weight in choice.weights if weight.name not in traced]
        for weight in unfitted:
            originals.replace(weight.parameter, choice.without_refit(weight))
        waiting = set(layers)
        with Progress(progress, "calibrate", "layers", len(layers)) as bar:
            for regression in regressions(layers):
                with plain_arithmetic():
                    for tensor, values in regression.new_values(choice.refit(regression)):
                        originals.replace(tensor, values)
                waiting.remove(regression.layer)
                bar.advance()
        for weight in (weights[layer] for layer in layers if layer in waiting):  # experts that are no longer reached
            originals.replace(weight.parameter, choice.without_refit(weight))
            unfitted.append(weight)
        if unfitted:
            warnings.warn(
                "calibrate could not refit these weights, and pruned them as they are:"
                f" {', '.join(weight.name for weight in unfitted)}. It refits the linear and convolutional layers that"
                " the batches reach, if they compute nothing else. Exclude the others if the model suffers",
                stacklevel=4,
            )
    return choice.masks()


def _gathered(
    model: nn.Module,
    batches: Sequence[Any],
    stages: Sequence[Stage],
    regressions: dict[nn.Module, LayerRegression],
    padding: Padding,
    originals: Originals,
) -> Iterator[LayerRegression]:
    """Fill the regressions, and hand each over. The caller prunes a stage before the next one's inputs are gathered."""
    stages = [stage._replace(layers=[layer for layer in stage.layers if layer in regressions]) for stage in stages]
    dense, pruned = ([Stream(model, batch) for batch in batches] for _ in range(2))
    for _, together in groupby((stage for stage in stages if stage.layers), lambda stage: stage.blocks or id(stage)):
        block = list(together)
        with originals.in_use(model):
            outputs = [stream.outputs(block) for stream in dense]
        for stage in block:
            for stream, wanted in zip(pruned, outputs):
                calls = {layer: wanted.pop(layer, []) for layer in stage.layers}
                inputs = stream.inputs(stage, {layer: len(own) for layer, own in calls.items()})
                for layer, own in inputs.items():
                    for number, x in enumerate(own):
                        y = _target(
                            layer, x, calls[layer][number] if len(own) == len(calls[layer]) else None, stream.batch
                        )
                        with plain_arithmetic():
                            regressions[layer].add(x, y, padding.of(layer, number, stream.batch))
            yield from (own for own in map(regressions.pop, stage.layers) if own.count)


def _target(layer: nn.Module, x: Tensor, dense: Tensor | None, batch: Any) -> Tensor:
    """The dense model's output, if it is surely for the same tokens; otherwise the layer's own output for x.

    A layer that gets only some of the batch's tokens, as an expert does, may get others once its router is pruned.
    """
    shapes = [leaf.shape for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)]
    all_tokens = x.ndim != 2 or any(len(x) == math.prod(shape[:axes]) for shape in shapes for axes in (1, 2))
    return dense.to(x.device) if dense is not None and all_tokens and len(dense) == len(x) else product(layer, x)


@contextmanager
def _plainly_evaluating(model: nn.Module) -> Iterator[None]:
    """In ``eval()``, without two shortcuts.

    Autocast's cache would go on serving the dense weights, and the fast path of torch's transformer calls no layers.
    """
    with ExitStack() as undo:
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
        undo.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
        undo.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        model.eval()
        torch.backends.mha.set_fastpath_enabled(False)
        torch.set_autocast_cache_enabled(False)
        torch.clear_autocast_cache()
        yield
