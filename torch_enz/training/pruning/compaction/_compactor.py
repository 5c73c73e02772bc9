"""Which coupled channels can go without changing a model's outputs, found by trying."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from ...._extras import require
from ...layers._channels import warn_left_dense
from ...layers._shards import is_distributed
from ._sites import Coupling, clear, remove
from ._tracing import traced_couplings

_TOLERANCE = 1e-4  # of an output's largest value; float32 sums in another order differ by about 1e-6


class Compactor:
    """All trials run on copies, on the CPU and in float32, where rounding cannot pass for a fault."""

    def __init__(self, model: nn.Module, example_inputs: Any, chosen: Collection[str]) -> None:
        """``chosen`` names the layers that may lose outputs."""
        require("torch_pruning", "compact")
        if any(is_distributed(parameter) for parameter in model.parameters()):
            raise ValueError("example_inputs cannot trace a sharded model")
        inputs = dict(example_inputs) if isinstance(example_inputs, Mapping) else example_inputs
        self._inputs = tree_map_only(Tensor, _plain, inputs)
        try:
            twin = _stirred(_twin(model))
            traced = traced_couplings(twin, self._run)
        except Exception as error:  # the model's own code runs here
            raise ValueError(f"the model cannot be traced on example_inputs: {error!r}") from error
        allowed = [coupling for coupling in traced if _is_allowed(model, coupling, chosen)]
        self.couplings = self._removable(twin, allowed)
        if not self.couplings:
            raise ValueError(
                "no selected channel can be removed: each reaches an output, a frozen, excluded or parametrized layer,"
                " or an operation across channels, such as LayerNorm or GroupNorm"
            )
        kept = set(map(id, self.couplings))
        failed = [coupling.sites[0].layer for coupling in allowed if id(coupling) not in kept]
        warn_left_dense(failed, "taking out their channels breaks the model or changes its outputs")

    def compact(self, model: nn.Module, pruned: Sequence[Tensor]) -> nn.Module:
        if not self._agrees(_twin(model), self.couplings, pruned):
            raise RuntimeError("the compact model's outputs differ from the pruned model's on example_inputs")
        small = copy.deepcopy(model)
        remove(small, self.couplings, pruned)
        return small

    def _run(self, model: nn.Module) -> list[Tensor]:
        inputs = tree_map_only(Tensor, Tensor.clone, self._inputs)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            if isinstance(inputs, dict):
                outputs = model(**inputs)
            else:
                outputs = model(*inputs) if isinstance(inputs, tuple | list) else model(inputs)
        tensors = [leaf for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor) and leaf.is_floating_point()]
        if not tensors:
            raise ValueError(f"it returns no floating tensor, but {type(outputs).__name__}")
        return tensors

    def _removable(self, twin: nn.Module, couplings: list[Coupling]) -> list[Coupling]:
        """Try all at once, and halve a list that fails."""
        generator = torch.Generator().manual_seed(0)
        pruned = [torch.randperm(c.length, generator=generator, device="cpu") < c.length // 2 for c in couplings]
        try:
            if self._agrees(copy.deepcopy(twin), couplings, pruned):
                return couplings
        except Exception:  # a layer that was cut wrongly can fail in any way
            pass
        half = len(couplings) // 2
        return self._removable(twin, couplings[:half]) + self._removable(twin, couplings[half:]) if half else []

    @torch.no_grad()
    def _agrees(self, twin: nn.Module, couplings: Sequence[Coupling], pruned: Sequence[Tensor]) -> bool:
        clear(twin, couplings, pruned)
        before = self._run(twin)
        remove(twin, couplings, pruned)
        return all(
            old.shape == new.shape and torch.allclose(old, new, 0, _TOLERANCE * _largest(old))
            for old, new in zip(before, self._run(twin), strict=True)
        )


def _largest(output: Tensor) -> float:
    return float(output.nan_to_num(0, 0, 0).abs().max()) if output.numel() else 0.0


def _plain(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float32 if tensor.is_floating_point() else None, copy=True)


def _twin(model: nn.Module) -> nn.Module:
    return copy.deepcopy(model).to("cpu", torch.float32).eval()


@torch.no_grad()
def _stirred(twin: nn.Module) -> nn.Module:
    """Parameters that start at a constant, often 0, would hide a fault until they are trained."""
    generator = torch.Generator().manual_seed(0)
    for parameter in twin.parameters():
        if parameter.numel() and parameter.min() == parameter.max():
            low = 0.5 if parameter.ndim < 2 else -1.0
            parameter.uniform_(low, 1.0, generator=generator).div_(parameter[0].numel() ** 0.5 if parameter.ndim else 1)
    return twin


def _is_allowed(model: nn.Module, coupling: Coupling, chosen: Collection[str]) -> bool:
    for name, side, _ in coupling.sites:
        layer = model.get_submodule(name)
        own = dict(layer.named_parameters(recurse=False))
        computed = getattr(layer, "weight", None) is not None and "weight" not in own
        spared = side == "output" and any(p.ndim > 1 for p in own.values()) and name not in chosen
        if computed or spared or not all(parameter.requires_grad for parameter in own.values()):
            return False
    return coupling.length > 1
