"""The stored formats of ``Sparsifier``, and the way from each to the next."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ..layers._shards import Shards, local
from ._parameter_state import ParameterState, is_constant
from ._patterns import ByChannel
from ._run import PruningRun

VERSION = 3
_FORMAT_1_LAST_CUT = 0.85
_BUILD_ALIKE = "Build the Sparsifier with the same model and arguments as the one that saved the state"


def stored(run: PruningRun) -> dict[str, Any]:
    """Statistics that are still constants stay so, and take no room in a file.

    Once coupled channels are final, a bit for each says all.
    """
    progress = {"step": run.step, "initial_sparsity": run.initial_sparsity, "settled": run.settled}
    if run.settled and run.planner.compactor is not None and isinstance(run.pattern, ByChannel) and not run.held:
        pruned = run.pattern.pruned_channels([state.pruned for state in run.states])
        channels = {
            "lengths": list(map(len, pruned)),
            "channels": torch.from_numpy(np.packbits(torch.cat(pruned).numpy())),
        }
        return {**_settings(run), **progress, **channels}
    tensors = {
        key: tensor if is_constant(tensor) else tensor.clone() for key, tensor in _tensors(run, run.held).items()
    }
    return {**_settings(run), **progress, "tensors": tensors}


@torch.no_grad()
def restored(run: PruningRun, state: Mapping[str, Any], any_weights: bool) -> PruningRun:
    """``run`` with the state loaded; or, with ``any_weights``, a new run on the weights that the state prunes."""
    run.follow_devices()
    named = {id(w.parameter) for w in run.planner.selected if f"pruned.{w.name}" in state.get("tensors", ())}
    if any_weights and named and run.planner.compactor is None and named != {id(own.parameter) for own in run.states}:
        run = PruningRun(run.planner, run.steps, named, adopt_zeros=False)
    if state.get("format_version") == 1:
        state = _from_format_1(state, run.states, run.pattern.retired)
    if state.get("format_version") == 2:
        state = _from_format_2(state)
    for name, setting in _settings(run).items():
        if state.get(name) != setting and not (name == "steps" and state.get("settled")):
            raise ValueError(
                f"the state has {name}={state.get(name)!r}, this Sparsifier needs {setting!r}. {_BUILD_ALIKE}"
            )
    if "channels" in state:
        run.initial_sparsity = float(state["initial_sparsity"])
        run.settle_on(_channel_masks(run, state["lengths"], state["channels"]))
        run.go_to(int(state["step"]))
        return run
    saved = state["tensors"]
    retired = run.pattern.retired
    held = {name: torch.zeros_like(p, dtype=torch.bool) for name, p in retired.items() if f"held.{name}" in saved}
    step = int(state["step"])
    initial = float(state["initial_sparsity"])
    settled = bool(state["settled"])
    _check_fit(_tensors(run, held), saved)
    for own in run.states:
        statistics = [saved[key] for key in own.tensors() if key.partition(".")[0] not in ("pruned", "gradient_square")]
        if settled and all(map(is_constant, statistics)):
            own.release()
        else:
            own.allocate()
    for key, tensor in _tensors(run, held).items():
        if not is_constant(tensor):
            local(tensor).copy_(local(saved[key]))
    run.held, run.initial_sparsity, run.settled = held, initial, settled or not (run.planner.sparsity and run.states)
    run.go_to(step)
    return run


def _channel_masks(run: PruningRun, lengths: list[int], bits: Tensor) -> list[Tensor]:
    if not isinstance(run.pattern, ByChannel) or [group.length for group in run.pattern.groups] != lengths:
        raise ValueError(f"the state is for other sets of channels, of the sizes {lengths}. {_BUILD_ALIKE}")
    pruned = torch.from_numpy(np.unpackbits(bits.cpu().numpy(), count=sum(lengths))).bool()
    return run.pattern.entry_masks(pruned.split(lengths))


def _settings(run: PruningRun) -> dict[str, Any]:
    return {
        "format_version": VERSION,
        "sparsity": run.planner.sparsity,
        "steps": run.steps,
        "pattern": run.planner.name,
    }


def _tensors(run: PruningRun, held: Mapping[str, Tensor]) -> dict[str, Tensor]:
    tensors = {key: tensor for own in run.states for key, tensor in own.tensors().items()}
    return tensors | {f"held.{name}": mask for name, mask in held.items()}


def _check_fit(tensors: Mapping[str, Tensor], saved: Mapping[str, Tensor]) -> None:
    if tensors.keys() != saved.keys():
        others = {key.partition(".")[2] for key in tensors.keys() ^ saved.keys()}
        raise ValueError(f"the state is for other weights: {sorted(others)}. {_BUILD_ALIKE}")
    for key, tensor in tensors.items():
        if local(saved[key]).shape != local(tensor).shape:
            shapes = [tuple(local(one).shape) for one in (saved[key], tensor)]
            raise ValueError(f"the state has {key} of shape {shapes[0]}, this model needs {shapes[1]}. {_BUILD_ALIKE}")


def _from_format_2(state: Mapping[str, Any]) -> dict[str, Any]:
    """Format 2 also held the weights of a penalty, which pruning has no use for."""
    tensors = {key: tensor for key, tensor in state["tensors"].items() if not key.startswith("pull.")}
    return {**state, "format_version": 3, "tensors": tensors}


def _from_format_1(
    state: Mapping[str, Any], states: Sequence[ParameterState], retired: Collection[str]
) -> dict[str, Any]:
    """Format 1 had no latent weights, and each weight's mean g² in its own units.

    It also pruned the tensors named in ``retired``, such as per-channel scales, and spared some that a structured
    pattern now prunes. The first keep the zeros that they have, and the second start afresh.
    """
    old = state["tensors"]
    names = {key.removeprefix("pruned.") for key in old if key.startswith("pruned.")} - set(retired)
    tensors = {f"pruned.{name}": old[f"pruned.{name}"] for name in names}
    tensors |= {f"held.{name}": old[f"pruned.{name}"] for name in retired if f"pruned.{name}" in old}
    for own in states:
        if own.name in names or state["pattern"] != "unstructured":
            tensors = _fresh(own) | tensors
        square = old.get(f"gradient_square.{own.name}")
        if square is not None and local(square).shape == local(own.pruned).shape:
            _carry_over(own, old, local(square).to(own.gradient_square), tensors)
    settled = state["step"] >= math.ceil(_FORMAT_1_LAST_CUT * state["steps"])
    return {**state, "format_version": 2, "initial_sparsity": 0.0, "settled": settled, "tensors": tensors}


def _fresh(own: ParameterState) -> dict[str, Tensor]:
    return {key: torch.full_like(t, key.startswith("gradient_ratio.")) for key, t in own.tensors().items()}


def _carry_over(own: ParameterState, old: Mapping[str, Tensor], square: Tensor, tensors: dict[str, Tensor]) -> None:
    live = ~local(old[f"pruned.{own.name}"]).to(square.device)
    if own.threshold is not None:  # its zeros are held until the next pruning step
        local(tensors[f"threshold.{own.name}"]).masked_fill_(~live, math.inf)
    total, count = Shards([own.parameter])([torch.stack([(square * live).sum(), live.sum()])], "sum")
    mean = total / count.clamp_min(1)
    tensors[f"gradient_square.{own.name}"] = mean
    local(tensors[f"gradient_ratio.{own.name}"]).copy_(torch.where(square > 0, square / floored(mean), 1))
