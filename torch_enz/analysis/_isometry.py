"""The restricted isometry constant."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, check_finite
from ..measures._magnitudes import as_float


@dataclass(frozen=True)
class IsometryConstant:
    """δ of some ``order``. Unless it is ``exact``, ``value`` is a lower bound and guarantees nothing."""

    value: float
    order: int
    exact: bool

    def __str__(self) -> str:
        if self.exact:
            return f"δ_{self.order} = {self.value:.4g}"
        return f"δ_{self.order} ≥ {self.value:.4g} (a sampled lower bound, not a guarantee)"


def isometry_constant(
    A: Any, order: int, *, samples: int | None = None, max_subsets: int = 1_000_000, seed: int = 0
) -> IsometryConstant:
    """The least δ with (1 − δ)‖u‖² ≤ ‖Au‖² ≤ (1 + δ)‖u‖² for all u with ``order`` nonzeros.

    Args:
        A: A dense (m, n) matrix, taken as it is: normalise its columns first if you mean to.
        samples: Look at this many random supports, for a lower bound. By default look at all of them, or
            refuse at once if there are more than ``max_subsets``.

    Example:
        >>> print(te.analysis.isometry_constant(torch.tensor([[1.0, 0.6], [0.0, 0.8]]), order=2))
        δ_2 = 0.6
    """
    A = as_float(A, "A").detach()
    if A.ndim != 2:
        raise ValueError(f"A must have shape (m, n), got {tuple(A.shape)}")
    m, n = A.shape
    order = check_count("order", order, most=n)
    if samples is None and math.comb(n, order) > max_subsets:
        raise ValueError(
            f"an exact δ of order {order} for {n} columns needs more than max_subsets={max_subsets:,} subsets: "
            "pass samples= for a lower bound, or raise max_subsets"
        )
    check_finite(A=A)
    columns = A.T.to(torch.promote_types(A.dtype, torch.float64))
    piece = max(1, 2**21 // max(order * max(m, order), n))
    supports = (
        _all(n, order, piece) if samples is None else _random(n, order, piece, check_count("samples", samples), seed)
    )
    worst = columns.real.new_zeros(())
    for support in supports:
        chosen = columns[support.to(A.device)]
        worst = worst.maximum((torch.linalg.eigvalsh(chosen @ chosen.mH) - 1).abs().max())
    return IsometryConstant(float(worst), order, exact=samples is None)


def _all(n: int, order: int, piece: int) -> Iterator[Tensor]:
    subsets = itertools.combinations(range(n), order)
    while some := list(itertools.islice(subsets, piece)):
        yield torch.tensor(some, device="cpu")


def _random(n: int, order: int, piece: int, samples: int, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator("cpu").manual_seed(seed)
    for start in range(0, samples, piece):
        yield (torch.rand(min(piece, samples - start), n, generator=generator, device="cpu").topk(order).indices)
