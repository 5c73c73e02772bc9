"""How sparse each layer of a model or a checkpoint is. A checkpoint is read one tensor at a time."""

import math
import re
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..measures._evaluation import evaluate
from ..measures._magnitudes import as_float
from ..penalties._classic import L1Penalty
from ..penalties._normalized import ENZPenalty
from ._packing import HEADER, Unpacked
from .layers._layouts import is_matrix
from .layers._parametrizations import used_weight, weight_norm
from .layers._selection import plain_name, select_weights
from .layers._shards import Shards, is_distributed, local

_PARAMETRIZED = re.compile(r"(.*)parametrizations\.(\w+)\.(.+)")
_PACKED = re.compile(r"q?weight(_packed)?|.*_blocks")  # integers under the names that quantizing libraries use


def printable(text: str) -> str:
    """With an escape for each control character, which a terminal would otherwise obey."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column to the left, the others to the right."""
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines)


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
    name = layer + attribute
    stem = f"{layer}parametrizations.{attribute}."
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
    """Size, nonzeros, ENZ and efficiency (ENZ / nonzeros) of each weight that a layer uses, frozen ones included.

    Args:
        model: A network, a ``state_dict``, or a nested checkpoint, whose optimizer and ``Sparsifier``
            states are passed over. Under FSDP2 every rank must make the call.

    Returns:
        A report that prints as a table. Its ``layers`` are a row for each weight, and its ``total`` is a row for all as
        one vector. A row has ``name``, ``size``, ``nonzeros``, ``sparsity``, ``enz`` and ``efficiency``. The ENZ
        is NaN where a weight is NaN or infinite.

    Raises:
        ValueError: If there is no weight, or a quantized one.

    Example:
        >>> te.sparsity_report({"fc.weight": torch.eye(4), "fc.bias": torch.ones(4)})
        layer      size  nonzeros  sparsity  ENZ  efficiency
        fc.weight    16         4    75.00%  4.0       1.000
        total        16         4    75.00%  4.0       1.000
    """
    weights = _used_weights(model) if isinstance(model, nn.Module) else stored_weights(model)
    measured = [_measure(name, weight) for name, weight in weights]
    if not measured:
        raise ValueError("found no weights: model must hold a floating-point tensor with two or more axes")
    rows, masses = zip(*measured)
    # The entropy of the whole is that of the layers' fractions of ‖w‖₁, plus the layers' own in those fractions.
    whole = sum(masses)
    fractions = [(mass / whole, row.enz) for row, mass in measured if mass]
    if not math.isfinite(whole):
        count = math.nan
    else:
        count = math.exp(sum(part * math.log(enz / part) for part, enz in fractions if part)) if fractions else 0.0
    return SparsityReport(rows, LayerSparsity("total", sum(r.size for r in rows), sum(r.nonzeros for r in rows), count))


def _measure(name: str, weight: Tensor) -> tuple[LayerSparsity, float]:
    """The row, and ‖w‖₁."""
    weight = _dequantized(name, weight)
    shards = Shards([weight])
    part = as_float(local(weight)).detach()
    nonzeros = shards([part.count_nonzero()], "sum")
    count, mass = (
        float(evaluate(penalty._formula, [[part]], None, merge=shards)) for penalty in (ENZPenalty(), L1Penalty())
    )
    return LayerSparsity(name, weight.numel(), int(nonzeros), count), mass


def _dequantized(name: str, weight: Tensor) -> Tensor:
    """The values behind a quantizing tensor subclass, such as torchao's."""
    if is_distributed(weight) or not hasattr(weight, "__tensor_flatten__"):
        return weight
    try:
        return weight.dequantize()
    except (NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"{name} is a {type(weight).__name__}, whose values only its own library can tell: "
            "dequantize the model first"
        ) from error


def _used_weights(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    # A parametrization may have several tensors, and weights of its own: all go into the one that the layer uses.
    weights = [w for w in select_weights(model, frozen=True) if "parametrizations" not in w.use.layer_name.split(".")]
    uses = {weight.use[:3]: weight for weight in weights}
    for (_, layer_name, attribute), weight in uses.items():
        name = plain_name(f"{layer_name}.{attribute}".removeprefix("."))
        yield name, used_weight(weight.use, weight.parameter)
