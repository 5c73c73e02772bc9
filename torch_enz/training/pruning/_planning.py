"""Which tensors a pattern may prune, and what the caller must be told about the rest."""

import warnings
from typing import Any

from torch import nn

from ..layers._channels import layer_channels, with_known_layout
from ..layers._parametrizations import keeps_zeros
from ..layers._selection import Selection, Weight, describe, output_weights, select_weights
from ._patterns import ByChannel, Pattern, TwoOfFour, Unstructured
from .compaction._compactor import Compactor

PATTERNS = ("unstructured", "channel", "2:4")


def plan(model: nn.Module, name: str, sparsity: float, include: Selection, exclude: Selection) -> Pattern:
    weights = select_weights(model, include, exclude)
    for weight in weights:
        if not keeps_zeros(weight.use, weight.parameter):
            raise ValueError(f"a zero in {weight.name} is no zero in its layer's parametrized weight: exclude it")
    pattern: Pattern
    if name == "unstructured":
        pattern = Unstructured(weights, sparsity)
    elif name == "2:4":
        pattern = TwoOfFour(weights)
    else:
        pattern = _separate_channels(model, weights, spare_output=include is None and exclude is None)
    pruned = {weight.name for weight in pattern.weights}
    chosen = select_weights(model, include, exclude, biases=True)
    pattern.retired = {weight.name: weight.parameter for weight in chosen if weight.name not in pruned}
    return pattern


def plan_coupled(
    model: nn.Module, example_inputs: Any, include: Selection, exclude: Selection
) -> tuple[ByChannel, Compactor]:
    """A channel takes along its biases, its normalisation, and the weights that read it in the layers that follow."""
    compactor = Compactor(model, example_inputs, {w.use.layer_name for w in select_weights(model, include, exclude)})
    groups = [coupling.channels(model) for coupling in compactor.couplings]
    members = {id(member.parameter) for group in groups for member in group.members}
    weights = [describe(model, name, p) for name, p in model.named_parameters() if id(p) in members]
    return ByChannel(weights, groups), compactor


def _separate_channels(model: nn.Module, weights: list[Weight], spare_output: bool) -> Pattern:
    outputs = set(map(id, output_weights(model)))
    inner = [weight for weight in weights if id(weight.parameter) not in outputs]
    weights = with_known_layout(inner if spare_output and inner else weights)
    for weight in weights:
        if weight.layout and weight.use.normalised == weight.layout.outputs:
            raise ValueError(f'pattern="channel" would make weight_norm divide by 0 in {weight.name}: exclude it')
        if id(weight.parameter) in outputs:
            warnings.warn(f"{weight.name} is in the model's output layer, and will lose channels", stacklevel=4)
    return ByChannel(weights, layer_channels(weights, "output"))
