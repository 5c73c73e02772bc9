"""Call a model on the caller's example of its inputs."""

import inspect
from collections.abc import Mapping
from inspect import Parameter
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only


def as_plain(inputs: Any) -> Any:
    """Turn any mapping, such as a tokenizer's output, into a dict, so that torch can find the tensors in it."""
    return dict(inputs) if isinstance(inputs, Mapping) else inputs


def as_arguments(model: nn.Module, batch: Any) -> Any:
    """A loader's batch, without the labels at its end for which the model's ``forward`` has no parameter."""
    batch = as_plain(batch)
    if not isinstance(batch, tuple | list):
        return batch
    kinds = [parameter.kind for parameter in inspect.signature(model.forward).parameters.values()]
    if Parameter.VAR_POSITIONAL in kinds:
        return batch
    return list(batch[: kinds.count(Parameter.POSITIONAL_ONLY) + kinds.count(Parameter.POSITIONAL_OR_KEYWORD)])


def call(model: nn.Module, inputs: Any) -> Any:
    """A tensor is the one argument, a tuple holds the arguments, and a dict the keywords. The model gets copies."""
    inputs = tree_map_only(Tensor, Tensor.clone, as_plain(inputs))
    if isinstance(inputs, dict):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple | list) else model(inputs)
