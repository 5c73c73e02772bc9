"""The entropy of one vector, seen across orders and between its head and its tail (section 3)."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils._checks import check_count
from ..measures._counts import entropy, enz
from ..measures._magnitudes import floored, relative_magnitude


class RenyiSpectrum(NamedTuple):
    alphas: Tensor
    enz: Tensor


def renyi_spectrum(x: Tensor, alphas: Iterable[float] | None = None) -> RenyiSpectrum:
    """Compute the ENZ at many Rényi orders. It never rises with the order.

    Args:
        x: A real or complex tensor of any shape, which is taken as one vector.
        alphas: The orders, in [0, ∞]. By default they are 0, 0.05, …, 6.

    Returns:
        A named tuple of the vectors ``alphas`` and ``enz``.

    Raises:
        ValueError: If there is no order, or a negative one.

    Example:
        >>> te.analysis.renyi_spectrum(torch.tensor([2.0, 1.0, 1.0]), [0, 2, float("inf")]).enz
        tensor([3.0000, 2.6667, 2.0000])
    """
    orders = [step / 20 for step in range(121)] if alphas is None else [float(alpha) for alpha in alphas]
    if not orders:
        raise ValueError("alphas must hold at least one order, got none")
    counts = torch.stack([enz(x, alpha) for alpha in orders])
    return RenyiSpectrum(counts.new_tensor(orders), counts)


class EntropySplit(NamedTuple):
    tail_mass: Tensor
    binary: Tensor
    head: Tensor
    tail: Tensor


def split_entropy(x: Tensor, k: int, *, base: float = 2.0) -> EntropySplit:
    """Split the entropy of each vector in (..., n) between its ``k`` largest entries and the rest.

    With δ = ``tail_mass``, the tail's fraction of ‖x‖₁, the entropy is
    ``binary`` + (1 − δ)·``head`` + δ·``tail``: those of (δ, 1 − δ), of the head alone and of the tail alone.

    Args:
        x: A tensor of shape (..., n).
        k: The number of largest entries, from 0 to n.
        base: The base of the logarithm: 2 gives bits, and ``math.e`` gives nats.

    Returns:
        A named tuple of ``tail_mass``, ``binary``, ``head`` and ``tail``, each of shape (...).

    Raises:
        ValueError: If ``k`` or ``base`` is out of range.

    Example:
        >>> te.analysis.split_entropy(torch.tensor([2.0, 1.0, 1.0]), k=1)
        EntropySplit(tail_mass=tensor(0.5000), binary=tensor(1.), head=tensor(0.), tail=tensor(1.))
    """
    head, tail = head_and_tail(relative_magnitude(x, (-1,)), k)
    masses = torch.stack([head.sum(-1), tail.sum(-1)], -1)
    parts = (entropy(part, dim=-1, base=base) for part in (masses, head, tail))
    return EntropySplit(masses[..., 1] / floored(masses.sum(-1)), *parts)


def head_and_tail(magnitudes: Tensor, k: int) -> tuple[Tensor, Tensor]:
    k = check_count("k", k, least=0, most=magnitudes.shape[-1])
    ordered = magnitudes.sort(descending=True).values
    return ordered[..., :k], ordered[..., k:]
