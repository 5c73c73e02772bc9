"""Prune one layer after another. Each is refitted to give the dense model's outputs from the pruned model's inputs, and
so makes up for some of the error before it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ...._numerics import plain_arithmetic
from ...._progress import Progress
from ....measures._magnitudes import as_float
from ...layers._lowest import lowest
from ...layers._selection import Weight
from ...layers._shards import is_distributed
from .._calling import as_plain
from .._patterns import ByChannel, NOfM, Pattern
from ._admm import sparse_least_squares
from ._passes import Stage, Stream, find_stages
from ._regression import LayerRegression, is_refittable


@torch.no_grad()
def calibrate(
    model: nn.Module, pattern: Pattern, sparsity: float, batches: Iterable[Any], progress: bool | None
) -> list[Tensor]:
    """The mask of each of the pattern's weights. After an error the model is as it was."""
    if isinstance(pattern, ByChannel):
        raise ValueError('calibrate takes pattern="unstructured" or "N:M": train with pattern="channel" instead')
    if any(is_distributed(weight.parameter) for weight in pattern.weights):
        raise ValueError("calibrate needs whole weights: call it before the model is sharded")
    if isinstance(batches, Mapping) or not (batches := list(map(as_plain, batches))):
        raise ValueError("batches must hold at least one batch: put a single one in a list")
    counts = _counts(pattern.weights, sparsity)
    refittable = {weight.use.layer: weight for weight in pattern.weights if is_refittable(weight)}
    dense: dict[Tensor, Tensor] = {}  # the values that parameters had before they were changed
    masks: dict[str, Tensor] = {}

    def prune(weight: Weight, scores: Tensor) -> Tensor:
        return _mask(pattern, weight, scores, counts[weight.name])

    def by_magnitude(but: set[str]) -> None:
        for weight in (weight for weight in pattern.weights if weight.name not in but):
            masks[weight.name] = prune(weight, as_float(weight.parameter).abs())
            _replace(weight.parameter, weight.parameter.masked_fill(masks[weight.name], 0), dense)

    try:
        with _evaluating(model), Progress(progress, "calibrate", "layers", len(refittable)) as bar:
            stages = find_stages(model, batches, list(refittable))
            by_magnitude(but={refittable[layer].name for stage in stages for layer in stage.layers})
            for problem in _regressions(model, batches, stages, dense):
                weight = refittable[problem.layer]
                masks[weight.name] = _refit(weight, problem, partial(prune, weight), dense)
                bar.advance()
            by_magnitude(but=set(masks))  # experts that the pruned model no longer reaches
    except BaseException:
        for parameter, values in dense.items():
            parameter.copy_(values)
        raise
    return [masks[weight.name] for weight in pattern.weights]


def _counts(weights: Sequence[Weight], sparsity: float) -> dict[str, int]:
    """The zeros of each weight, rounded so that they add up to those of the whole.

    Each gets the same fraction. Sharing them out by the ENZ of the scores, or by one threshold, did worse.
    """
    counts, size, zeros = {}, 0, 0
    for weight in weights:
        size += weight.parameter.numel()
        counts[weight.name] = round(sparsity * size) - zeros
        zeros += counts[weight.name]
    return counts


def _mask(pattern: Pattern, weight: Weight, scores: Tensor, count: int) -> Tensor:
    if isinstance(pattern, NOfM):
        return pattern.protected(weight, scores.contiguous()) < math.inf
    return lowest([pattern.protected(weight, scores.float())], count, [weight.parameter])[0][0]


def _regressions(
    model: nn.Module, batches: Sequence[Any], stages: Sequence[Stage], dense: Mapping[Tensor, Tensor]
) -> Iterator[LayerRegression]:
    """Each layer's problem. The caller prunes a stage's layers before the next stage's inputs are gathered."""
    before, after = ([Stream(model, batch) for batch in batches] for _ in range(2))
    for _, together in groupby(stages, lambda stage: stage.blocks or id(stage)):
        block = list(together)
        with _swapped(dense):
            outputs = [stream.outputs(block) for stream in before]
        for stage in block:
            problems = {layer: LayerRegression(layer) for layer in stage.layers}
            for stream, wanted in zip(after, outputs):
                mask = stream.batch.get("attention_mask") if isinstance(stream.batch, Mapping) else None
                for layer, x in stream.inputs(stage).items():
                    y = _target(layer, x, wanted.pop(layer, None), stream.batch)
                    with plain_arithmetic():
                        problems[layer].add(x, y, mask == 0 if isinstance(mask, Tensor) else None)
            yield from (problem for problem in problems.values() if problem.count)


def _target(layer: nn.Module, x: Tensor, dense: Tensor | None, batch: Any) -> Tensor:
    """The dense model's output, if it is surely for the same tokens; otherwise the layer's own output for x.

    A layer that gets only some of the batch's tokens, as an expert does, may get others once its router is pruned.
    """
    shapes = [leaf.shape for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)]
    all_tokens = x.ndim != 2 or any(len(x) == math.prod(shape[:axes]) for shape in shapes for axes in (1, 2))
    return dense.to(x.device) if dense is not None and all_tokens and len(dense) == len(x) else layer(x)


def _refit(
    weight: Weight, problem: LayerRegression, prune: Callable[[Tensor], Tensor], dense: dict[Tensor, Tensor]
) -> Tensor:
    parameter = weight.parameter
    gram, cross = problem.normal_equations()
    if not (gram.sum() + cross.sum()).isfinite():
        raise ValueError(f"the inputs or outputs of {weight.name} hold NaN or inf: check the batches and the model")
    with plain_arithmetic():
        matrices, pruned = sparse_least_squares(
            gram,
            cross,
            problem.as_matrices(parameter).to(gram.dtype),
            lambda s: problem.as_matrices(prune(problem.as_weight(s))),
        )
        _replace(parameter, problem.as_weight(matrices), dense)
        if problem.fits_bias:
            _replace(problem.layer.bias, problem.bias(matrices), dense)
    return problem.as_weight(pruned)


def _replace(parameter: Tensor, values: Tensor, dense: dict[Tensor, Tensor]) -> None:
    dense.setdefault(parameter, parameter.detach().clone())
    parameter.copy_(values)


@contextmanager
def _swapped(values: Mapping[Tensor, Tensor]) -> Iterator[None]:
    own = {parameter: parameter.data for parameter in values}
    try:
        for parameter, other in values.items():
            parameter.data = other
        yield
    finally:
        for parameter, data in own.items():
            parameter.data = data


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training
