"""The stability theorem of section 4, in its corrected form."""

import math
from typing import NamedTuple

from torch import Tensor

from .._utils._checks import check_count, check_number
from ..measures._magnitudes import as_float, norm
from ._isometry import IsometryConstant
from ._spectrum import head_and_tail


def tail_energy(x: Tensor, k: int) -> Tensor:
    """Compute the paper's ε: the ℓ2 norm of all but the ``k`` largest entries.

    Args:
        x: A tensor of shape (..., n).
        k: The number of largest entries, from 0 to n.

    Returns:
        A tensor of shape (...), in the units of ``x``.

    Raises:
        ValueError: If ``k`` is out of range.

    Example:
        >>> te.analysis.tail_energy(torch.tensor([3.0, -9.0, 4.0]), k=1)
        tensor(5.)
    """
    return norm(head_and_tail(as_float(x).detach().abs(), k)[1]).squeeze(-1)


class StabilityBounds(NamedTuple):
    union: float
    dominant: float
    guaranteed: bool


def stability_bounds(
    delta: IsometryConstant | float,
    *,
    n: int,
    k: int,
    tails: float,
    noise_norm: float,
    allow_sampled: bool = False,
) -> StabilityBounds:
    """How far two nearly k-sparse signals x and y can differ, given ‖Ax − Ay‖₂ ≤ ``noise_norm``.

    ``union`` = (√(2J)·δ·tails + √(1 + δ)·noise_norm) / (1 − δ), with J = ⌈(n − 2k) / k⌉, bounds ‖x − y‖₂ on
    the union of their k largest entries. ``dominant`` = ``union`` + tails bounds the distance between their
    best k-term approximations.

    Args:
        delta: The restricted isometry constant δ of order 2k, below 1. A plain number is taken on your word as an upper
            bound.
        n: The length of the signals.
        k: The number of large entries in each.
        tails: The sum ε_x + ε_y of the signals' :func:`tail_energy`.
        noise_norm: The bound on ‖Ax − Ay‖₂.
        allow_sampled: Whether to accept a sampled δ. The figures may then be too small.

    Returns:
        A named tuple of the numbers ``union`` and ``dominant``, and ``guaranteed``, which is false for a sampled δ.

    Raises:
        ValueError: If δ is 1 or more, is of too low an order, or is sampled without ``allow_sampled``.

    Example:
        >>> te.analysis.stability_bounds(0.5, n=8, k=2, tails=0.1, noise_norm=0.0).union
        0.2
    """
    k = check_count("k", k)
    n = check_count("n", n, least=2 * k)
    guaranteed = True
    if isinstance(delta, IsometryConstant):
        if delta.order < 2 * k:
            raise ValueError(f"delta must be of order 2k = {2 * k} or more, got order {delta.order}")
        if not (delta.exact or allow_sampled):
            raise ValueError(f"delta is {delta}: pass an exact one, or allow_sampled=True for an estimate")
        guaranteed = delta.exact
        delta = delta.value
    if check_number("delta", delta) >= 1:
        raise ValueError(f"the theorem needs delta below 1, got {delta:g}: lower k, or add rows to A")
    tails = check_number("tails", tails)
    noise_norm = check_number("noise_norm", noise_norm)
    blocks = math.ceil((n - 2 * k) / k)
    union = (math.sqrt(2 * blocks) * delta * tails + math.sqrt(1 + delta) * noise_norm) / (1 - delta)
    return StabilityBounds(union, union + tails, guaranteed)
