"""The Rényi entropy of every order, from two sums that add up across chunks, tensors and ranks.

For magnitudes z in [0, 1] the sums are ``mass`` = Σ z and ``moment`` = Σ z·profile(z). The slope of the
entropy in z is then gain · (profile(z) − moment / mass).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_number
from ._magnitudes import Dims, floored, total, weighted_total

# Within this distance of α = 1 the textbook formula cancels to noise, and the expm1 form takes over.
_NEAR_SHANNON = 0.1


def check_order(alpha: float) -> float:
    return check_number("alpha", alpha, finite=False)


def log_alpha(z: Tensor, alpha: float, out: Tensor | None = None) -> Tensor:
    """The deformed logarithm (z^(α−1) − 1) / (α − 1), which is ln z at α = 1. Finite at z = 0."""
    log = floored(z, out).log_()
    return log if alpha == 1 else torch.expm1((alpha - 1) * log) / (alpha - 1)


def renyi_sums(z: Tensor, alpha: float, dims: Dims, out: Tensor | None = None) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Return (mass, moment) and the profile, for which ``out`` may serve as storage."""
    if alpha == 0:
        profile = (z != 0).to(z.dtype)
        return (total(z, dims), total(profile, dims)), profile
    if abs(alpha - 1) < _NEAR_SHANNON:
        profile = log_alpha(z, alpha, out)
    elif alpha == 2:
        profile = z
    elif math.isinf(alpha):
        profile = (z == 1).to(z.dtype)
    else:
        profile = floored(z, out).log_().mul_(alpha - 1).exp_()  # twice as fast as pow
    return (total(z, dims), weighted_total(z, profile, dims)), profile


class Renyi(NamedTuple):
    nats: Tensor
    count: Tensor  # type: ignore[assignment]
    inverse_gain: Tensor
    offset: Tensor


def renyi(mass: Tensor, moment: Tensor, alpha: float) -> Renyi:
    """The entropy, its exponential, and the two coefficients of its slope."""
    empty = mass.logical_not()
    mass = mass + empty  # a zero vector is worked as if it had one entry, and its count is zeroed below
    offset = moment / mass
    if alpha == 0:
        count = moment + 0 * mass  # keeps NaN, and gives autograd its zero gradient
        return Renyi((count + empty).log(), count, torch.full_like(mass, math.inf), offset)
    if alpha == 1:
        nats, inverse_gain = mass.log() - offset, -mass
    elif abs(alpha - 1) < _NEAR_SHANNON:
        nats = mass.log() - torch.log1p((alpha - 1) * offset) / (alpha - 1)
        inverse_gain = (mass + (alpha - 1) * moment) / -alpha
    elif math.isinf(alpha):
        ties = moment + empty  # the ratio below is 1: it only hands the peak its share of the gradient
        nats, inverse_gain = (mass / (ties / ties.detach())).log(), -ties
    else:
        power_sum = moment + empty
        nats = mass.log() - (power_sum / mass).log() / (alpha - 1)
        inverse_gain = power_sum * (1 / alpha - 1)
    return Renyi(nats, nats.exp().masked_fill(empty, 0), inverse_gain, offset)
