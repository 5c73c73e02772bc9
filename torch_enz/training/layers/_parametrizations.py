"""Weights that a layer computes from its parameters: ``weight_norm``, ``spectral_norm``, masks and the like."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ._shards import is_distributed

# What the older, hook-based utilities of torch append to the name of the weight.
_SUFFIXES = ("_orig", "_v", "_g")


class Use(NamedTuple):
    """The weight ``layer.attribute`` that a parameter serves."""

    layer: nn.Module
    layer_name: str
    attribute: str
    is_gain: bool = False  # the length in weight_norm, which is no weight
    normalised: int | None = None  # weight_norm divides each slice along this axis by its norm


def use_of(model: nn.Module, name: str) -> Use:
    path, _, leaf = name.rpartition(".")
    owner: Any = model.get_submodule(path)
    if isinstance(owner, parametrize.ParametrizationList):
        *parents, _, attribute = path.split(".")
        path = ".".join(parents)
        norm = owner[0] if type(owner[0]).__name__ == "_WeightNorm" else None
        return Use(model.get_submodule(path), path, attribute, norm is not None and leaf == "original0", _axis(norm))
    for suffix in _SUFFIXES:
        attribute = leaf.removesuffix(suffix)
        if attribute != leaf and isinstance(vars(owner).get(attribute), Tensor):
            hooks = [hook for hook in owner._forward_pre_hooks.values() if type(hook).__name__ == "WeightNorm"]
            norm = next((hook for hook in hooks if hook.name == attribute), None)
            return Use(owner, path, attribute, suffix == "_g", _axis(norm))
    return Use(owner, path, leaf)


def _axis(norm: Any) -> int | None:
    return None if norm is None or norm.dim == -1 else norm.dim


@torch.no_grad()
def used_weight(use: Use, parameter: Tensor) -> Tensor:
    """What the layer multiplies by. The older utilities refresh it only in a forward pass."""
    if parametrize.is_parametrized(use.layer, use.attribute):
        return _private_copy(use)()
    stored = dict(use.layer.named_buffers(recurse=False)) | dict(use.layer.named_parameters(recurse=False))
    if f"{use.attribute}_mask" in stored:
        return parameter * stored[f"{use.attribute}_mask"]
    if f"{use.attribute}_g" in stored and parameter is stored.get(f"{use.attribute}_v"):
        return weight_norm(parameter, stored[f"{use.attribute}_g"])
    return parameter


def weight_norm(direction: Tensor, gain: Tensor) -> Tensor:
    summed = [axis for axis in range(direction.ndim) if gain.ndim == 0 or gain.shape[axis] == 1]
    return direction * gain / torch.linalg.vector_norm(direction, dim=summed, keepdim=True)


@torch.no_grad()
def keeps_zeros(use: Use, parameter: Tensor) -> bool:
    """Whether a zero in the parameter is a zero in the weight, tried on a copy."""
    if not parametrize.is_parametrized(use.layer, use.attribute) or is_distributed(parameter):
        return True
    twins: dict[int, Any] = {}
    compute = _private_copy(use, twins)
    probe = twins[id(parameter)]
    cleared = (torch.arange(probe.numel(), device=probe.device) % 3 == 1).view(probe.shape)
    probe.fill_(1).masked_fill_(cleared, 0)
    weight = compute()
    return weight.shape == probe.shape and not (weight[cleared].nan_to_num(0) != 0).any()


def _private_copy(use: Use, twins: dict[int, Any] | None = None) -> nn.Module:
    """In training ``spectral_norm`` changes its state whenever the weight is read."""
    layer: Any = use.layer
    return copy.deepcopy(layer.parametrizations[use.attribute], twins).eval()
