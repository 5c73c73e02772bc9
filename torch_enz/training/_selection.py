"""Which of a model's parameters count as its weights."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from torch import nn

Selector = str | type[nn.Module]
Selection = Selector | Iterable[Selector] | None

_NORMS = (nn.modules.batchnorm._NormBase, nn.GroupNorm, nn.LayerNorm, nn.RMSNorm)
_OUTPUT_ON_AXIS_1 = (nn.modules.conv._ConvTransposeNd, nn.Embedding, nn.EmbeddingBag)


class Weight(NamedTuple):
    name: str
    parameter: nn.Parameter
    output_axis: int


def select_weights(
    model: nn.Module,
    include: Selection = None,
    exclude: Selection = None,
    *,
    biases: bool = False,
    norms: bool = False,
    frozen: bool = False,
) -> list[Weight]:
    """The chosen parameters in the model's order. A tied one comes once, and answers to all its names."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    while isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        model = model.module
    included = None if include is None else _matching(model, include, "include")
    excluded = set() if exclude is None else _matching(model, exclude, "exclude")
    weights: dict[int, Weight] = {}
    for name, parameter in model.named_parameters():
        if isinstance(parameter, nn.UninitializedParameter):
            raise ValueError(f"{name} is not initialised yet: run the model once first")
        path, _, leaf = name.rpartition(".")
        layer = model.get_submodule(path)
        is_vector = parameter.ndim < 2 or leaf.startswith("bias")
        wanted = norms if isinstance(layer, _NORMS) else biases or not is_vector
        chosen = id(parameter) not in excluded and (included is None or id(parameter) in included)
        if wanted and chosen and (frozen or parameter.requires_grad):
            output_axis = int(isinstance(layer, _OUTPUT_ON_AXIS_1) and not is_vector)
            weights[id(parameter)] = Weight(_plain(name), parameter, output_axis)
    if not weights:
        raise ValueError("no weights are selected: the model has none, or all are frozen or left out")
    return list(weights.values())


def _plain(name: str) -> str:
    """The name as it is without ``torch.compile``."""
    return name.replace("_orig_mod.", "")


def _matching(model: nn.Module, selection: Selection, argument: str) -> set[int]:
    selectors = [selection] if isinstance(selection, str | type) else list(selection or ())
    found: set[int] = set()
    for selector in selectors:
        if isinstance(selector, str):
            patterns = (selector, f"{selector}.*")
            named = model.named_parameters(remove_duplicate=False)
            matches = [p for name, p in named if any(fnmatchcase(_plain(name), glob) for glob in patterns)]
        elif isinstance(selector, type):
            matches = [p for layer in model.modules() if isinstance(layer, selector) for p in layer.parameters()]
        else:
            raise TypeError(f"{argument} takes names and module types, got {selector!r}")
        if not matches:
            raise ValueError(f"{argument}={selector!r} matches no parameter of the model")
        found.update(map(id, matches))
    return found
