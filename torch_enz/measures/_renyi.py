"""The Rényi entropy of every order, from two sums that add up across chunks, tensors and ranks.

For magnitudes z in [0, 1] the sums are ``mass`` = Σ z and ``moment`` = Σ z·profile(z). The slope of the
entropy in z is then gain · (profile(z) − moment / mass).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils._checks import check_number
from ._evaluation import Outcome, Sums, Vector, largest
from ._magnitudes import Dims, floored, total, weighted_total

# Within this distance of α = 1 the textbook formula cancels to noise, and the expm1 form takes over.
NEAR_SHANNON = 0.1


def check_order(alpha: float) -> float:
    return check_number("alpha", alpha, finite=False)


def check_base(base: float) -> float:
    base = check_number("base", base)
    if base <= 1:
        raise ValueError(f"base must be above 1, such as 2 for bits or math.e for nats, got {base:g}")
    return base


def deformed(log: Tensor, alpha: float) -> Tensor:
    """From ln z, the deformed logarithm (z^(α−1) − 1) / (α − 1), which is ln z at α = 1."""
    return log if alpha == 1 else torch.expm1((alpha - 1) * log) / (alpha - 1)


def log_alpha(z: Tensor, alpha: float, out: Tensor | None = None) -> Tensor:
    """The deformed logarithm of z, which stays finite at z = 0."""
    return deformed(floored(z, out).log_(), alpha)


def renyi_sums(z: Tensor, alpha: float, dims: Dims, out: Tensor | None = None) -> Sums:
    """Return (mass, moment) and the profile, for which ``out`` may serve as storage."""
    if alpha == 0:
        profile = z.clamp_max(1).ceil()  # unlike a comparison, it keeps NaN
        return (total(profile, dims),) * 2, profile
    if abs(alpha - 1) < NEAR_SHANNON:
        profile = log_alpha(z, alpha, out)
    elif alpha == 2:
        profile = z
    elif math.isinf(alpha):
        profile = (z == 1).to(z.dtype)
    else:
        profile = floored(z, out).log_().mul_(alpha - 1).exp_()  # twice as fast as pow
    return (total(z, dims), weighted_total(z, profile, dims)), profile


class RenyiFormula(NamedTuple):
    """The count of order α or, if there is a ``base``, its logarithm."""

    alpha: float
    base: float | None = None

    def _unit(self, vector: Vector) -> Tensor | float:
        # Order 0 must see entries so far below the peak that their ratio to it underflows.
        return largest(vector) if self.alpha else 1.0

    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        return renyi_sums(z, self.alpha, dims, out)

    def _outcome(self, *sums: Tensor) -> Outcome:
        mass, moment = sums
        renyi = _Renyi(mass, moment, self.alpha)
        if self.base is None:
            count = renyi.count()
            return Outcome(count, renyi.slope_gain(count), renyi.offset)
        entropy = renyi.bits() / math.log2(self.base)
        return Outcome(entropy, renyi.slope_gain(mass.sign() / math.log(self.base)), renyi.offset)


class _Renyi:
    """The entropy, its exponential and the coefficients of its slope. Only what is asked for is computed."""

    def __init__(self, mass: Tensor, moment: Tensor, alpha: float) -> None:
        self._mass = mass
        self._moment = moment
        self._alpha = alpha
        self._safe_mass = floored(mass)
        self.offset = moment / self._safe_mass

    @property
    def _empty(self) -> Tensor:
        """Added before a logarithm or a division, so that a zero vector is processed as if it had one entry."""
        return self._mass.logical_not()

    def _excess(self) -> Tensor:
        """The entropy less ln(mass)."""
        alpha = self._alpha
        if alpha == 1:
            return -self.offset
        if abs(alpha - 1) < NEAR_SHANNON:
            return torch.log1p((alpha - 1) * self.offset) / (1 - alpha)
        if math.isinf(alpha):
            ties = self._moment + self._empty
            return (ties.detach() / ties).log()  # 0: it only hands the peak its part of the gradient
        return (self.offset + self._empty).log() / (1 - alpha)

    def count(self) -> Tensor:
        if self._alpha == 0:
            return self._moment + 0 * self._mass  # keeps NaN, and gives autograd its zero gradient
        return self._mass * self._excess().exp()

    def bits(self) -> Tensor:
        if self._alpha == 0:
            return (self.count() + self._empty).log2()
        return (self._mass + self._empty).log2() + self._excess() / math.log(2)

    def slope_gain(self, factor: Tensor) -> Tensor:
        """The gain of the entropy in nats, times ``factor``."""
        alpha = self._alpha
        if alpha == 1:
            return (factor / self._safe_mass).neg_()
        if abs(alpha - 1) < NEAR_SHANNON:
            return -alpha * factor / (self._safe_mass + (alpha - 1) * self._moment)
        return (-1 if math.isinf(alpha) else alpha / (1 - alpha)) * factor / (self._moment + self._empty)
