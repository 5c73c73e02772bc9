"""The stability theorem of section 4, in its corrected form."""

import math
from typing import NamedTuple

from torch import Tensor

from .._checks import check_count, check_number
from ..measures._magnitudes import as_float, norm
from ._isometry import IsometryConstant
from ._spectrum import head_and_tail


def tail_energy(x: Tensor, k: int) -> Tensor:
    """The paper's ε: the ℓ2 norm of all but the ``k`` largest entries, (..., n) -> (...).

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
        delta: δ of order 2k, below 1. A plain number is taken on your word as an upper bound.
        tails: ε_x + ε_y; see :func:`tail_energy`.
        allow_sampled: Accept a sampled δ. The figures may then be too small, and ``guaranteed`` is false.

    Example:
        >>> te.analysis.stability_bounds(0.5, n=8, k=2, tails=0.1, noise_norm=0.0).union
        0.2
    """
    k = check_count("k", k)
    n, guaranteed = check_count("n", n, least=2 * k), True
    if isinstance(delta, IsometryConstant):
        if delta.order < 2 * k:
            raise ValueError(f"delta must be of order 2k = {2 * k} or more, got order {delta.order}")
        if not (delta.exact or allow_sampled):
            raise ValueError(f"delta is {delta}: pass an exact one, or allow_sampled=True for an estimate")
        guaranteed, delta = delta.exact, delta.value
    if check_number("delta", delta) >= 1:
        raise ValueError(f"the theorem needs delta below 1, got {delta:g}")
    tails, noise_norm = check_number("tails", tails), check_number("noise_norm", noise_norm)
    blocks = math.ceil((n - 2 * k) / k)
    union = (math.sqrt(2 * blocks) * delta * tails + math.sqrt(1 + delta) * noise_norm) / (1 - delta)
    return StabilityBounds(union, union + tails, guaranteed)
