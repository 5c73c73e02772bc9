"""How sparse each layer is."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._table import format_table
from ..measures._evaluation import evaluate
from ..measures._magnitudes import as_float
from ..penalties._classic import L1Penalty
from ..penalties._normalized import ENZPenalty
from ._stored import stored_weights
from .layers._parametrizations import used_weight
from .layers._selection import plain_name, select_weights
from .layers._shards import Shards, is_distributed, local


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
    shards, part = Shards([weight]), as_float(local(weight)).detach()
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
