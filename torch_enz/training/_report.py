"""How sparse each layer is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._table import format_table
from ..measures._magnitudes import as_float
from ..penalties._evaluation import evaluate
from ..penalties._normalized import ENZPenalty
from ._selection import select_weights
from ._shards import Layout, local


@dataclass(frozen=True)
class LayerSparsity:
    """One row of a :class:`SparsityReport`."""

    name: str
    size: int
    nonzeros: int
    enz: float

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzeros / self.size if self.size else 0.0

    @property
    def efficiency(self) -> float:
        return self.enz / self.nonzeros if self.nonzeros else 1.0


@dataclass(frozen=True)
class SparsityReport:
    """``layers``, and their ``total`` as one vector. It prints as a table.

    Each row has ``name``, ``size``, ``nonzeros``, ``sparsity``, ``enz`` and ``efficiency``.
    """

    layers: tuple[LayerSparsity, ...]
    total: LayerSparsity

    def __repr__(self) -> str:
        rows = [
            (
                r.name,
                f"{r.size:,}",
                f"{r.nonzeros:,}",
                f"{r.sparsity:.2%}",
                f"{r.enz:,.1f}",
                f"{r.efficiency:.3f}",
            )
            for r in (*self.layers, self.total)
        ]
        return format_table(("layer", "size", "nonzeros", "sparsity", "ENZ", "efficiency"), rows)


@torch.no_grad()
def sparsity_report(model: nn.Module | Mapping[str, Any]) -> SparsityReport:
    """Size, nonzeros, ENZ and efficiency (ENZ / nonzeros) of each weight tensor, frozen ones included.

    Args:
        model: A network, a ``state_dict``, or a nested checkpoint, whose optimizer and ``Sparsifier``
            states are passed over. Under FSDP2 every rank must make the call.

    Example:
        >>> te.sparsity_report({"fc.weight": torch.eye(4), "fc.bias": torch.ones(4)})
        layer      size  nonzeros  sparsity  ENZ  efficiency
        fc.weight    16         4    75.00%  4.0       1.000
        total        16         4    75.00%  4.0       1.000
    """
    if isinstance(model, nn.Module):
        weights = {weight.name: weight.parameter for weight in select_weights(model, frozen=True)}
        masks = {name: buffer for name, buffer in model.named_buffers() if name.endswith("_mask")}
        found = _with_masks({**weights, **masks})
    else:
        found = _with_masks(dict(_stored_weights(model, "", set())))
    if not found:
        raise ValueError("found no weights: no floating tensor with two or more axes")
    return SparsityReport(tuple(_row(name, [w]) for name, w in found.items()), _row("total", [*found.values()]))


def _row(name: str, weights: Sequence[Tensor]) -> LayerSparsity:
    layout, parts = Layout(weights), [as_float(local(weight)).detach() for weight in weights]
    nonzeros = layout([part.count_nonzero() for part in parts], "sum")
    count = evaluate(ENZPenalty(), parts, None, layout)
    return LayerSparsity(name, sum(weight.numel() for weight in weights), int(nonzeros), float(count))


def _with_masks(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Fold in the masks that ``torch.nn.utils.prune`` keeps beside its weights, and drop all others."""
    weights = {}
    for name, tensor in tensors.items():
        stem = name.removesuffix("_orig")
        if stem != name and f"{stem}_mask" in tensors:
            weights[stem] = tensor * tensors[f"{stem}_mask"]
        elif not name.endswith("_mask"):
            weights[name] = tensor
    return weights


def _stored_weights(node: Any, name: str, seen: set[Any]) -> Iterator[tuple[str, Tensor]]:
    if isinstance(node, Tensor):
        if node.ndim < 2 or not (node.is_floating_point() or node.is_complex() or node.is_quantized):
            return
        plain = node.layout == torch.strided and type(node) in (Tensor, nn.Parameter)
        memory = (node.data_ptr(), node.shape, node.stride()) if plain else id(node)
        if memory not in seen:  # tied weights share their memory in a checkpoint too
            seen.add(memory)
            yield name or "tensor", node.dequantize() if node.is_quantized else node.to_dense()
    elif isinstance(node, Mapping | list | tuple):
        children = dict(node) if isinstance(node, Mapping) else dict(enumerate(node))
        if "param_groups" not in children and not {"format_version", "pattern"} <= children.keys():
            for key, child in children.items():
                yield from _stored_weights(child, f"{name}.{key}" if name else str(key), seen)
