"""Which of a model's parameters count as its weights."""

import warnings
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from torch import Tensor, nn

from ._layouts import NORMS, Layout, is_matrix, layout_of
from ._parametrizations import Use, use_of
from ._shards import is_distributed

Selector = str | type[nn.Module]
Selection = Selector | Iterable[Selector] | None

# What AveragedModel, torch.compile, activation checkpointing and PEFT put into a parameter's name.
_WRAPPERS = ("module", "_orig_mod", "_checkpoint_wrapped_module", "base_model", "model", "base_layer")


class Weight(NamedTuple):
    name: str
    parameter: nn.Parameter
    use: Use
    layout: Layout | None


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside DDP and ``torch.compile``."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrapped(inner)


def describe(model: nn.Module, name: str, parameter: nn.Parameter) -> Weight:
    if isinstance(parameter, nn.UninitializedParameter):
        raise ValueError(f"{name} is not initialised yet: run the model once first")
    use = use_of(model, name)
    layout = layout_of(use.layer, use.layer_name, use.attribute, parameter.shape)
    return Weight(plain_name(name), parameter, use, layout)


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
    model = unwrapped(model)
    include = as_list(include)
    included = None if include is None else _matching(model, include, "include")
    excluded = set() if exclude is None else _matching(model, exclude, "exclude")
    weights = []
    for name, parameter in model.named_parameters():
        weight = describe(model, name, parameter)
        wanted = norms if isinstance(weight.use.layer, NORMS) else biases or is_weight(weight)
        chosen = id(parameter) not in excluded and (included is None or id(parameter) in included)
        if wanted and chosen and (frozen or parameter.requires_grad):
            weights.append(weight)
    if not weights:
        raise ValueError(
            "no weights are selected: the model has none, or all are frozen or left out. "
            "Unfreeze some, or change include and exclude"
        )
    if include is not None and not biases and all(_is_only_a_tied_head(weight, include) for weight in weights):
        warnings.warn(
            f"include selects only an output layer that is tied to the embedding {weights[0].name}, and so that"
            ' embedding and nothing else. Select the other layers by their names, as in include="*.mlp", or by their'
            " own type: GPT-2's are transformers.Conv1D, not torch.nn.Linear",
            stacklevel=4,
        )
    return weights


def _is_only_a_tied_head(weight: Weight, include: list[Selector]) -> bool:
    """Whether it is an embedding that ``include`` reaches only by the type of another layer."""
    are_linear = all(isinstance(one, type) and issubclass(one, nn.Linear) for one in include)
    return are_linear and weight.layout is not None and weight.layout.lookup


def is_weight(weight: Weight) -> bool:
    use = weight.use
    return is_matrix(use.attribute, weight.parameter.shape) and not use.is_gain and not isinstance(use.layer, NORMS)


def output_weights(model: nn.Module) -> list[nn.Parameter]:
    """The weights of the model's last layer, tied or not: its channels are the model's outputs."""
    model = unwrapped(model)
    every = [describe(model, *named) for named in model.named_parameters(remove_duplicate=False)]
    weights = [weight for weight in every if is_weight(weight)]
    declared = getattr(model, "get_output_embeddings", lambda: None)()
    return [weight.parameter for weight in weights if weight.use.layer is (declared or weights[-1].use.layer)]


def check_in_place(model: nn.Module, weights: Iterable[Weight]) -> None:
    present = set(map(id, model.parameters()))
    for weight in weights:
        # FSDP2 swaps a sharded parameter for the whole one while it computes.
        if id(weight.parameter) not in present and not is_distributed(weight.parameter):
            raise RuntimeError(
                f"the parameter {weight.name} was replaced, as by load_state_dict(assign=True), sharding or a"
                " new layer: build this object after the model has its final parameters"
            )


def same_parameters(named: Mapping[str, Tensor], other: nn.Module | Mapping[str, Tensor]) -> list[Tensor]:
    """The parameters of ``other`` that bear these names, whatever wraps either model."""

    def bare(name: str) -> str:
        return ".".join(part for part in name.split(".") if part not in _WRAPPERS)

    if isinstance(other, nn.Module):
        other = dict(unwrapped(other).named_parameters(remove_duplicate=False))
    by_bare_name = {bare(name): parameter for name, parameter in other.items()}
    found = []
    for name, parameter in named.items():
        twin = other.get(name, by_bare_name.get(bare(name)))
        if twin is None or twin.shape != parameter.shape:
            raise ValueError(
                f"the other model has no {name} of shape {tuple(parameter.shape)}: pass a copy of the pruned model"
            )
        found.append(twin)
    return found


def plain_name(name: str) -> str:
    """The name as it is without ``torch.compile``."""
    return name.replace("_orig_mod.", "")


def as_list(selection: Selection) -> list[Selector] | None:
    """A selection that can be read more than once."""
    if selection is None:
        return None
    return [selection] if isinstance(selection, str | type) else list(selection)


def _matching(model: nn.Module, selection: Selection, argument: str) -> set[int]:
    found: set[int] = set()
    for selector in as_list(selection) or ():
        if isinstance(selector, str):
            patterns = (selector, f"{selector}.*")
            named = model.named_parameters(remove_duplicate=False)
            matches = [p for name, p in named if any(fnmatchcase(plain_name(name), glob) for glob in patterns)]
        elif isinstance(selector, type):
            matches = [p for layer in model.modules() if isinstance(layer, selector) for p in layer.parameters()]
        else:
            raise TypeError(f"{argument} takes names and module types, got {selector!r}")
        if not matches:
            raise ValueError(
                f"{argument}={selector!r} matches no parameter of the model: see model.named_parameters() for the names"
            )
        found.update(map(id, matches))
    return found
