"""Hooks that convert earlier stored states of ``TargetPenalty`` and ``EntropyThreshold`` as they are loaded.

Each first format is known by a key that only it has. torch hands the hooks a copy of the caller's dictionary.
"""

from typing import Any

import torch
from torch import Tensor, nn

_FIRST_OFFSET = 3.5  # the first format of TargetPenalty stored its integral term less this value, as "drive"


def migrate_target_penalty(module: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Keep the strength, the integral term and the counts. The present rule has no use for the rest."""
    if prefix + "steps_taken" in state:  # a state that was stored without a damper gets a new one
        for name, value in module.damper.named_buffers(prefix + "damper"):
            state.setdefault(name, torch.zeros_like(value))
    if prefix + "drive" not in state:
        return
    for name in ("side", "crossings", "urgency", "sums"):
        del state[prefix + name]
    state[prefix + "controller.unit"] = state.pop(prefix + "unit")
    state[prefix + "controller.integral"] = state.pop(prefix + "drive") + _FIRST_OFFSET
    state[prefix + "controller.strength"] = state.pop(prefix + "strength")


def migrate_entropy_threshold(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Keep the thresholds. The spread was measured in another way, so the next batch measures it anew."""
    if prefix + "level" not in state:
        return
    level = state.pop(prefix + "level")
    for name in ("spread", "batches"):  # two tensors, since assign=True keeps them as they are
        state[prefix + name] = torch.zeros_like(level)
