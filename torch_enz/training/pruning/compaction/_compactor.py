"""Which coupled channels can go without changing a model's outputs, found by trying.

A compact model's sizes also go into its Hugging Face configuration, so that ``from_pretrained`` can rebuild it.
"""

import copy
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...._utils._extras import require
from ...layers._channels import warn_left_dense
from ...layers._shards import is_distributed
from ._copies import Examples, plain_copy, restoring, trial_copy, with_random_constants
from ._sites import HEAD_COUNTS, Coupling, clear, remove
from ._tracing import gated_couplings, traced_couplings

_TOLERANCE = 1e-4  # of an output's largest value; float32 sums in another order differ by about 1e-6
_WIDTHS = ("intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim", "encoder_ffn_dim", "decoder_ffn_dim")


class Compactor:
    """All trials run on copies, on the CPU and in float32, where rounding cannot pass for a fault."""

    def __init__(
        self, model: nn.Module, example_inputs: Any, chosen: Collection[str], trained: Collection[int]
    ) -> None:
        """``chosen`` names the layers that may lose outputs, and ``trained`` has the ids of what may change."""
        require("torch_pruning", "compact")
        if any(is_distributed(parameter) for parameter in model.parameters()):
            raise ValueError("a sharded model cannot be traced: leave out example_inputs, or prune before sharding")
        try:
            twin = with_random_constants(trial_copy(model))
            self._examples = Examples(twin, example_inputs)
            traced = traced_couplings(twin, self._examples.widest_run)
        except Exception as error:  # the model's own code runs here
            raise ValueError(
                f"the model cannot be traced on example_inputs: {error!r}. "
                "Pass what model(...) takes, as a tensor, a tuple or a dict"
            ) from error
        allowed = [coupling for coupling in traced if _is_allowed(model, coupling, chosen, trained)]
        self.couplings = self._removable(twin, allowed)
        covered = {site.layer for coupling in self.couplings for site in coupling.sites if site.side == "output"}
        gated = [own for own in gated_couplings(twin, self._examples.order) if own.sites[0].layer not in covered]
        self.couplings += self._removable(twin, [own for own in gated if _is_allowed(model, own, chosen, trained)])
        if not self.couplings:
            raise ValueError(
                "no selected channel can be removed: each reaches an output, a frozen, excluded or parametrized layer,"
                " or an operation across channels, such as LayerNorm or GroupNorm."
                " Change include or exclude, or use another pattern"
            )
        kept = {coupling.sites[0].layer for coupling in self.couplings}
        failed = [coupling.sites[0].layer for coupling in allowed if coupling.sites[0].layer not in kept]
        warn_left_dense(failed, "taking out their channels breaks the model or changes its outputs")
        self._examples.warn_of_unchecked(twin)

    def compact(self, model: nn.Module, pruned: Sequence[Tensor]) -> nn.Module:
        if not self._agrees(trial_copy(model), self.couplings, pruned):
            raise RuntimeError(
                "the compact model's outputs differ from the pruned model's on example_inputs, "
                "so some operation mixes channels in a way that was not traced: exclude the layers before it"
            )
        small = plain_copy(model)
        remove(small, self.couplings, pruned)
        update_configuration(small, self.couplings, pruned)
        return small

    def _removable(self, twin: nn.Module, couplings: list[Coupling]) -> list[Coupling]:
        """Try all at once, and halve a list that fails."""
        generator = torch.Generator().manual_seed(0)
        pruned = [torch.randperm(c.length, generator=generator, device="cpu") < c.length // 2 for c in couplings]
        try:
            with restoring(twin, {site.layer for coupling in couplings for site in coupling.sites}):
                if not couplings or self._agrees(twin, couplings, pruned):
                    return couplings
        except Exception:  # a layer that was cut wrongly can fail in any way
            pass
        half = len(couplings) // 2
        return self._removable(twin, couplings[:half]) + self._removable(twin, couplings[half:]) if half else []

    @torch.no_grad()
    def _agrees(self, twin: nn.Module, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> bool:
        clear(twin, couplings, pruned)
        before = self._examples.run(twin)
        remove(twin, couplings, pruned)
        return all(
            old.shape == new.shape and torch.allclose(old, new, 0, _TOLERANCE * _largest(old))
            for old, new in zip(before, self._examples.run(twin), strict=True)
        )


def _largest(output: Tensor) -> float:
    return float(output.nan_to_num(0, 0, 0).abs().max()) if output.numel() else 0.0


def _is_allowed(model: nn.Module, coupling: Coupling, chosen: Collection[str], trained: Collection[int]) -> bool:
    for name, side, _ in coupling.sites:
        layer = model.get_submodule(name)
        own = dict(layer.named_parameters(recurse=False))
        computed = getattr(layer, "weight", None) is not None and "weight" not in own
        spared = side == "output" and any(p.ndim > 1 for p in own.values()) and name not in chosen
        if computed or spared or not all(id(parameter) in trained for parameter in own.values()):
            return False
    return coupling.length > 1


def update_configuration(small: Any, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> None:
    """Only if a model that is built from the new configuration has exactly the shapes of ``small``; or warn."""
    config = getattr(small, "config", None)
    if not hasattr(small, "save_pretrained") or config is None:
        return
    sizes = [(own.attention is not None, own.length, int((~mask).sum())) for own, mask in zip(couplings, pruned)]
    changes = {}
    widths = {before: after for is_heads, before, after in sizes if not is_heads}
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
