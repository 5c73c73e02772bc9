"""Which tensors a pattern may prune, and what the caller must be told about the rest."""

import math
import re
import warnings
from collections.abc import Collection
from typing import Any

from torch import nn

from ..._utils._checks import check_count, check_number
from ..layers._channels import layer_channels, with_known_layout
from ..layers._parametrizations import keeps_zeros
from ..layers._selection import Selection, Weight, as_list, describe, output_weights, select_weights
from ._patterns import ByChannel, NOfM, Pattern, Unstructured
from .compaction._compactor import Compactor

_ROUNDED = 0.005  # a sparsity such as 2/3 may be given to two places


class Planner:
    """The caller's checked choices. ``selected`` are the weights that they cover, frozen ones too."""

    def __init__(
        self,
        model: nn.Module,
        sparsity: Any,
        name: Any,
        include: Selection,
        exclude: Selection,
        example_inputs: Any,
        multiple: Any,
    ) -> None:
        self.model = model
        self.name = name
        self.sparsity = check_number("sparsity", sparsity)
        if self.sparsity >= 1:
            raise ValueError(f"sparsity is the fraction of zeros and must be in [0, 1), got {self.sparsity:g}")
        self._ratio = _ratio(name)
        if self._ratio:
            exact = 1 - self._ratio[0] / self._ratio[1]
            if not math.isclose(self.sparsity, exact, abs_tol=_ROUNDED):
                raise ValueError(f'pattern="{name}" needs sparsity={exact:g}, got {self.sparsity:g}')
            self.sparsity = exact
        self._inputs = example_inputs
        self._multiple = check_count("multiple_of", multiple)
        if example_inputs is not None and name != "channel":
            raise ValueError(f'example_inputs is used only with pattern="channel", got pattern={name!r}: leave it out')
        if self._multiple > 1 and name != "channel":
            raise ValueError(f'multiple_of is used only with pattern="channel", got pattern={name!r}: leave it out')
        include = as_list(include)
        exclude = as_list(exclude)
        self.selected = select_weights(model, include, exclude, frozen=True)
        self._with_biases = select_weights(model, include, exclude, biases=True, frozen=True)
        self._spare_output = include is None and exclude is None
        self.compactor: Compactor | None = None

    def plan(self, trained: Collection[int]) -> Pattern:
        """The pattern on the selected weights whose ids are in ``trained``."""
        weights = [weight for weight in self.selected if id(weight.parameter) in trained]
        if not weights:
            raise ValueError(
                "no weights are selected that can be trained: all are frozen, or are not in the optimizer."
                " Unfreeze some, or change include and exclude"
            )
        if self._inputs is not None:
            return self._coupled_channels(weights, trained)
        for weight in weights:
            if not keeps_zeros(weight.use, weight.parameter):
                raise ValueError(
                    f"{weight.name} is parametrized, so a zero in it is no zero in the layer's weight: exclude it"
                )
        pattern: Pattern
        if self.name == "unstructured":
            pattern = Unstructured(weights, self.sparsity)
        elif self._ratio:
            pattern = NOfM(weights, *self._ratio)
        else:
            pattern = _separate_channels(self.model, weights, self._spare_output, self._multiple)
        pruned = {weight.name for weight in pattern.weights}
        pattern.retired = {weight.name: weight.parameter for weight in self._with_biases if weight.name not in pruned}
        return pattern

    def _coupled_channels(self, chosen: list[Weight], trained: Collection[int]) -> ByChannel:
        """A channel takes along its biases, its normalisation, and the weights that read it in the next layers."""
        model = self.model
        self.compactor = Compactor(model, self._inputs, {weight.use.layer_name for weight in chosen}, trained)
        groups = [coupling.channels(model) for coupling in self.compactor.couplings]
        members = {id(member.parameter) for group in groups for member in group.members}
        sizes = [(weight.parameter.numel(), id(weight.parameter) in members) for weight in chosen]
        if (reached := sum(size for size, member in sizes if member) / sum(size for size, _ in sizes)) < 0.5:
            warnings.warn(
                f"only {reached:.0%} of the selected weights are in layers that can lose channels, so compact() will"
                " leave most of the model as it is. The others reach an output, a frozen layer or a normalisation"
                ' across channels; pattern="unstructured" prunes those too',
                stacklevel=5,
            )
        weights = [describe(model, name, p) for name, p in model.named_parameters() if id(p) in members]
        return ByChannel(
            weights, groups, [1 if one.attention is not None else self._multiple for one in self.compactor.couplings]
        )


def _ratio(name: Any) -> tuple[int, int] | None:
    """N and M of a pattern such as "2:4"."""
    if name in ("unstructured", "channel"):
        return None
    parts = re.fullmatch(r"(\d+):(\d+)", name) if isinstance(name, str) else None
    if not parts or not 0 < int(parts[1]) < int(parts[2]):
        raise ValueError(
            f'pattern must be "unstructured", "channel" or "N:M" with 0 < N < M, as in "2:4", got {name!r}'
        )
    return int(parts[1]), int(parts[2])


def _separate_channels(model: nn.Module, weights: list[Weight], spare_output: bool, multiple: int) -> Pattern:
    outputs = set(map(id, output_weights(model)))
    inner = [weight for weight in weights if id(weight.parameter) not in outputs]
    weights = with_known_layout(inner if spare_output and inner else weights)
    for weight in weights:
        if weight.layout and weight.use.normalised == weight.layout.outputs:
            raise ValueError(f'pattern="channel" would make weight_norm divide by 0 in {weight.name}: exclude it')
        if id(weight.parameter) in outputs:
            warnings.warn(
                f"{weight.name} is in the model's output layer, and will lose channels: "
                "exclude it to keep all the outputs",
                stacklevel=5,
            )
    groups = layer_channels(weights, "output")
    return ByChannel(weights, groups, [multiple] * len(groups))
