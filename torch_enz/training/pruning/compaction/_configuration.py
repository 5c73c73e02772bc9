"""Write a compact model's sizes into its Hugging Face configuration, so that ``from_pretrained`` can rebuild it."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ._sites import HEAD_COUNTS, Coupling

_WIDTHS = ("intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim", "encoder_ffn_dim", "decoder_ffn_dim")


def update_configuration(small: Any, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> None:
    """Only if a model that is built from the new configuration has exactly the shapes of ``small``."""
    config = getattr(small, "config", None)
    if not hasattr(small, "save_pretrained") or config is None:
        return
    sizes = [(own.attention is not None, own.length, int((~mask).sum())) for own, mask in zip(couplings, pruned)]
    changes, widths = {}, {before: after for is_heads, before, after in sizes if not is_heads}
    for name in (name for name in _WIDTHS if hasattr(config, name)):
        changes[name] = widths.get(getattr(config, name) or max(widths, default=0), getattr(config, name))
    if heads := [(before, after) for is_heads, before, after in sizes if is_heads]:
        before, after = heads[0]  # if the layers differ, the check of the shapes below fails
        counts = {name: getattr(config, name, None) for name in (*HEAD_COUNTS, "num_key_value_heads")}
        changes |= {name: count * after // before for name, count in counts.items() if isinstance(count, int)}
        if (
            getattr(config, "head_dim", None) is None
            and counts["num_attention_heads"]
            and hasattr(config, "hidden_size")
        ):
            changes["head_dim"] = config.hidden_size // config.num_attention_heads
    with suppress(Exception):  # a configuration may refuse such sizes in any way
        trial = copy.deepcopy(config)
        trial.update(changes)
        with torch.device("meta"), torch.random.fork_rng([]):
            rebuilt = type(small)(trial)
        if _shapes(small).items() <= _shapes(rebuilt).items():
            config.update(changes)


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: parameter.shape for name, parameter in model.named_parameters()}
