"""The stored formats of ``Sparsifier``, and the way from each to the next."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...measures._magnitudes import as_float, floored
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..layers._shards import Shards, local
from ._tracks import Track

VERSION = 2
_FORMAT_1_LAST_CUT = 0.85


def from_format_1(state: Mapping[str, Any], tracks: Sequence[Track], retired: Collection[str]) -> dict[str, Any]:
    """Format 1 had no reserve, one strength for all weights, and each weight's mean g² in its own units.

    It also pruned the tensors named in ``retired``, such as per-channel scales, and spared some that a structured
    pattern now prunes. The first keep the zeros that they have, and the second start afresh.
    """
    old = state["tensors"]
    names = {key.removeprefix("pruned.") for key in old if key.startswith("pruned.")} - set(retired)
    tensors = {f"pruned.{name}": old[f"pruned.{name}"] for name in names}
    tensors |= {f"held.{name}": old[f"pruned.{name}"] for name in retired if f"pruned.{name}" in old}
    for track in tracks:
        if track.name in names or state["pattern"] != "unstructured":
            tensors = _fresh(track) | tensors
        square = old.get(f"gradient_square.{track.name}")
        if square is not None and local(square).shape == local(track.pruned).shape:
            _carry_over(track, old, local(square).to(local(track.pull)), tensors)
    settled = state["step"] >= math.ceil(_FORMAT_1_LAST_CUT * state["steps"])
    return {**state, "format_version": 2, "initial_sparsity": 0.0, "settled": settled, "tensors": tensors}


def _fresh(track: Track) -> dict[str, Tensor]:
    return {key: torch.full_like(t, key.startswith("gradient_ratio.")) for key, t in track.tensors().items()}


def _carry_over(track: Track, old: Mapping[str, Tensor], square: Tensor, tensors: dict[str, Tensor]) -> None:
    live = ~local(old[f"pruned.{track.name}"]).to(square.device)
    total, count = Shards([track.parameter])([torch.stack([(square * live).sum(), live.sum()])], "sum")
    mean = total / count.clamp_min(1)
    tensors[f"gradient_square.{track.name}"] = mean
    local(tensors[f"gradient_ratio.{track.name}"]).copy_(torch.where(square > 0, square / floored(mean), 1))
    weight = as_float(local(track.parameter))
    slope = UnnormalizedEntropyPenalty(floored(old["scale"]).item()).slope(weight)
    local(tensors[f"pull.{track.name}"]).copy_(torch.where(live & (weight != 0), old["strength"].item() * slope, 0))
