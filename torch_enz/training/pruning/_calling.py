"""Call a model on the caller's example of its inputs."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only


def as_plain(inputs: Any) -> Any:
    """Turn any mapping, such as a tokenizer's output, into a dict, so that torch can find the tensors in it."""
    return dict(inputs) if isinstance(inputs, Mapping) else inputs


def call(model: nn.Module, inputs: Any) -> Any:
    """A tensor is the one argument, a tuple holds the arguments, and a dict the keywords. The model gets copies."""
    inputs = tree_map_only(Tensor, Tensor.clone, as_plain(inputs))
    if isinstance(inputs, dict):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple | list) else model(inputs)
