"""Which of a layer's input rows are padding.

A batch may have several masks, as for a source and a target, and neither names nor shapes tell which one a layer's rows
follow. So the padding under each mask is filled with other values, to see in which layers just those rows change.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .._calling import call

_MASKS = {"attention_mask": False, "key_padding_mask": True, "padding_mask": True}  # and the value that marks padding
_CLEAR = 10  # times as much as real rows must padded ones change: a convolution over time lets some padding through


class Padding:
    def __init__(self, model: nn.Module, batches: Sequence[Any], layers: Sequence[nn.Module]) -> None:
        # For each layer and call: the mask's key, and whether time is the first axis.
        self._followed: dict[tuple[nn.Module, int], tuple[str, bool]] = {}
        probed: set[str] = set()
        time_first = any(isinstance(own, nn.MultiheadAttention) and not own.batch_first for own in model.modules())
        for batch in batches:
            masks = {
                key: mask for key, mask in _masks(batch).items() if key not in probed and mask.any() and not mask.all()
            }
            before = _row_sizes(model, batch, layers) if masks else {}
            for key, mask in masks.items():
                probed.add(key)
                for place, sizes in _row_sizes(model, _refilled(batch, key, mask, time_first), layers).items():
                    if place in before and before[place].shape == sizes.shape == (mask.numel(),):
                        self._compare(place, key, mask.cpu(), (sizes - before[place]).abs())

    def of(self, layer: nn.Module, number: int, batch: Any) -> Tensor | None:
        """True for each row of padding in the ``number``-th call of the layer, as a vector."""
        key, time_first = self._followed.get((layer, number), ("", False))
        mask = _masks(batch).get(key)
        return None if mask is None else (mask.T if time_first else mask).flatten()

    def _compare(self, place: tuple[nn.Module, int], key: str, mask: Tensor, changes: Tensor) -> None:
        for time_first in (False, True):
            padded = (mask.T if time_first else mask).flatten()
            if changes[padded].mean() > _CLEAR * changes[~padded].mean():
                self._followed.setdefault(place, (key, time_first))


def _masks(batch: Any) -> dict[str, Tensor]:
    """True at the padding. torch's masks may also hold −inf there."""
    found = {}
    for key, value in batch.items() if isinstance(batch, Mapping) else ():
        marks = [mark for name, mark in _MASKS.items() if name in key]
        if marks and isinstance(value, Tensor) and value.ndim == 2:
            found[key] = (value != 0) == marks[0]
    return found


def _refilled(batch: Mapping[str, Any], key: str, mask: Tensor, time_first: bool) -> dict[str, Any]:
    """The batch with other values in the padding of the inputs that belong to this mask.

    ``time_first`` decides which axis of an input is which, where both have the same length.
    """
    prefix, _, suffix = (part.strip("_") for part in key.partition(next(name for name in _MASKS if name in key)))
    refilled = dict(batch)
    for name, value in batch.items():
        same_side = name.startswith("decoder") == key.startswith("decoder")
        belongs = same_side and name.startswith(prefix) and name.endswith(suffix)
        if belongs and isinstance(value, Tensor) and "mask" not in name and not name.endswith("labels"):
            fitting = [own for own in (mask, mask.T) if own.shape == value.shape[:2]]
            if fitting:
                refilled[name] = _with_other_values(value, fitting[-1 if time_first else 0].to(value.device))
    return refilled


def _with_other_values(value: Tensor, padded: Tensor) -> Tensor:
    """Token ids are taken from the real ones, so that they stay within the vocabulary."""
    filler = value[padded]
    real = value[~padded]
    others = filler.sin() + 1 if value.is_floating_point() else real.max().where(filler != real.max(), real.min())
    return value.index_put((padded,), others)


def _row_sizes(model: nn.Module, batch: Any, layers: Sequence[nn.Module]) -> dict[tuple[nn.Module, int], Tensor]:
    """One number for each input row of each call of each layer."""
    found: dict[tuple[nn.Module, int], Tensor] = {}
    calls = dict.fromkeys(layers, 0)

    def see(layer: nn.Module, args: tuple[Any, ...]) -> None:
        if args:
            found[layer, calls[layer]] = torch.linalg.vector_norm(args[0].float(), 1, -1).flatten().cpu()
            calls[layer] += 1

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(see))
        call(model, batch)
    return found
