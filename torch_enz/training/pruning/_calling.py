"""Call a model on the caller's example of its inputs."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only


def call(model: nn.Module, inputs: Any) -> Any:
    """A tensor is the one argument, a tuple holds the arguments, and a dict the keywords. The model gets copies."""
    inputs = tree_map_only(Tensor, Tensor.clone, dict(inputs) if isinstance(inputs, Mapping) else inputs)
    if isinstance(inputs, dict):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple | list) else model(inputs)
