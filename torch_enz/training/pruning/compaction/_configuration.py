"""Write a compact model's sizes into its Hugging Face configuration, so that ``from_pretrained`` can rebuild it."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._sites import HEAD_COUNTS, Coupling

_WIDTHS = ("intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim", "encoder_ffn_dim", "decoder_ffn_dim")


def update_configuration(small: Any, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> None:
    """Only if a model that is built from the new configuration has exactly the shapes of ``small``; or warn."""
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
    if reason := _obstacle(small, changes):
        warnings.warn(
            f"from_pretrained cannot rebuild this compact model, since {reason}. Select only layers whose size the"
            " configuration states, such as all the MLPs. Or save small.state_dict() and sparsifier.state_dict(), and"
            " to reload them call compact() on the full model again",
            stacklevel=4,
        )
    else:
        config.update(changes)


def _obstacle(small: Any, changes: dict[str, Any]) -> str | None:
    try:
        trial = copy.deepcopy(small.config)
        trial.update(changes)
        # A saved configuration is checked again as it is read.
        trial = type(trial).from_dict(trial.to_dict())
        with torch.device("meta"), torch.random.fork_rng([]):
            rebuilt = _shapes(type(small)(trial))
    except Exception as error:  # a configuration may refuse such sizes in any way
        return f"{type(small).__name__} refuses the sizes {changes}: {error!r}"
    for name, shape in _shapes(small).items():
        if rebuilt.get(name) != shape:
            return f"its configuration has no setting that gives {name} the shape {tuple(shape)}"
    return None


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: parameter.shape for name, parameter in model.named_parameters()}
