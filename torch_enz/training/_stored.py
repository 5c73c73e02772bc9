"""The weights in a checkpoint, one at a time, without the model that would say what each tensor is."""

import re
import warnings
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._packing import HEADER, Unpacked
from .layers._layouts import is_matrix
from .layers._parametrizations import weight_norm

_PARAMETRIZED = re.compile(r"(.*)parametrizations\.(\w+)\.(.+)")
_PACKED = re.compile(r"q?weight(_packed)?|.*_blocks")  # integers under the names that quantizing libraries use


def stored_weights(node: Any, prefix: str = "", seen: Any = None) -> Iterator[tuple[str, Tensor]]:
    """A mapping may load each tensor when it is asked for: none is kept."""
    seen = weakref.WeakValueDictionary() if seen is None else seen
    if isinstance(node, Tensor):
        node = {"tensor": node}
    elif isinstance(node, list | tuple):
        node = dict(enumerate(node))
    if not isinstance(node, Mapping) or "param_groups" in node or ("format_version" in node and "pattern" in node):
        return
    node = Unpacked(node) if HEADER in node else node
    for key in node:
        value = node[key]
        if not isinstance(value, Tensor):
            yield from stored_weights(value, f"{prefix}{key}.", seen)
            continue
        plain = value.layout == torch.strided and type(value) in (Tensor, nn.Parameter)
        memory = (value.data_ptr(), value.shape, value.stride()) if plain else id(value)
        if memory not in seen and (found := _used(str(key), value, node)):  # tied weights share their memory here too
            seen[memory] = value
            yield prefix + found[0], found[1]


def _used(key: str, tensor: Tensor, beside: Mapping[str, Any]) -> tuple[str, Tensor] | None:
    """The weight that a layer makes of this tensor, if it is one."""
    leaf = key.rpartition(".")[2]
    real = tensor.is_floating_point() or tensor.is_complex() or tensor.is_quantized
    if tensor.ndim > 1 and (leaf.startswith("weight_scale") if real else _PACKED.fullmatch(leaf)):
        raise ValueError(
            f"{key} belongs to a quantized weight, whose values only its own library can tell: "
            "dequantize the model first"
        )
    if tensor.ndim < 2 or not real or leaf.endswith("_mask"):
        return None
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    if parts := _PARAMETRIZED.fullmatch(key):
        return _parametrized(parts[1], parts[2], parts[3], tensor, beside)
    if (stem := key.removesuffix("_orig")) != key and f"{stem}_mask" in beside:
        return stem, tensor * beside[f"{stem}_mask"]
    if (stem := key.removesuffix("_v")) != key and f"{stem}_g" in beside:
        return stem, weight_norm(tensor, beside[f"{stem}_g"])
    return (key, tensor) if (tensor.ndim == 2 and leaf.isdigit()) or is_matrix(leaf, tensor.shape) else None


def _parametrized(
    layer: str, attribute: str, leaf: str, tensor: Tensor, beside: Mapping[str, Any]
) -> tuple[str, Tensor] | None:
    name, stem = layer + attribute, f"{layer}parametrizations.{attribute}."
    gain = beside.get(f"{stem}original0")
    is_weight_norm = gain is not None and sum(size > 1 for size in gain.shape) <= 1
    if not leaf.startswith("original") or (is_weight_norm and leaf == "original0"):
        return None
    if gain is not None and is_weight_norm:
        return name, weight_norm(tensor, gain)
    if f"{stem}0.mask" in beside:
        return name, tensor * beside[f"{stem}0.mask"]
    warnings.warn(f"{name} is parametrized: the report counts its raw tensor. Pass the model itself", stacklevel=2)
    return stem + leaf, tensor
