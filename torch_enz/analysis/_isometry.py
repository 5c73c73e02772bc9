"""The restricted isometry constant."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._utils._checks import check_count, check_finite
from .._utils._chunks import per_chunk
from ..measures._magnitudes import as_float


@dataclass(frozen=True)
class IsometryConstant:
    """A restricted isometry constant δ, as :func:`isometry_constant` returns it.

    Attributes:
        value: The constant δ.
        order: The number of nonzeros that it holds for.
        exact: Whether all supports were looked at. If not, ``value`` is a lower bound and guarantees nothing.

    Example:
        >>> te.analysis.isometry_constant(torch.eye(3), order=2)
        IsometryConstant(value=0.0, order=2, exact=True)
    """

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
        A: A dense matrix of shape (m, n). It is taken as it is, so normalise its columns first if you mean to.
        order: The number of nonzeros of u.
        samples: The number of random supports to look at, which gives a lower bound. By default all are looked at.
        max_subsets: The most supports that an exact answer may need.
        seed: The seed of the random supports.

    Returns:
        An :class:`IsometryConstant`.

    Raises:
        ValueError: If A is not a finite matrix, or an exact answer needs more than ``max_subsets`` supports.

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
    chunk = per_chunk(A, max(order * max(m, order), n))
    supports = (
        _all(n, order, chunk) if samples is None else _random(n, order, chunk, check_count("samples", samples), seed)
    )
    worst = columns.real.new_zeros(())
    for support in supports:
        chosen = columns[support.to(A.device)]
        worst = worst.maximum((torch.linalg.eigvalsh(chosen @ chosen.mH) - 1).abs().max())
    return IsometryConstant(float(worst), order, exact=samples is None)


def _all(n: int, order: int, chunk: int) -> Iterator[Tensor]:
    subsets = itertools.combinations(range(n), order)
    while some := list(itertools.islice(subsets, chunk)):
        yield torch.tensor(some, device="cpu")


def _random(n: int, order: int, chunk: int, samples: int, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator("cpu").manual_seed(seed)
    for start in range(0, samples, chunk):
        yield (torch.rand(min(chunk, samples - start), n, generator=generator, device="cpu").topk(order).indices)
