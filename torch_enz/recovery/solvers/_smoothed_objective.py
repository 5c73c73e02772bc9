"""The objective of one outer step of Algorithm 1, for a batch of problems with their own C and ε.

    F(z) = ½‖Az − b‖² + λ·Σ h(rᵢ / C),    rᵢ = √(|wᵢzᵢ|² + ε),    h(t) = t − t ln t

As h is concave, F has a quadratic upper bound at each z, in which entry i has the curvature λ·wᵢ²·h′(rᵢ / C) / (C·rᵢ).
Another penalty is replaced by its tangent in r, and z ≥ 0 by the term Σ min(zᵢ, 0)² / (2√ε).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...measures._magnitudes import energy
from ...penalties._normalized import RenyiPenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._problem import Problem

LEAST_LAM = 1e-8  # in the preconditioner, whose Cholesky factor needs a curvature above rounding
_LEAST_SLOPE = 0.05  # of h in the preconditioner: h is flat from 1 on, and a flat entry would get no curvature

Cost = Callable[[Tensor], tuple[Tensor, Tensor]]  # from r / C to the penalty (B, 1) and its slope, a new tensor


def entropy(alpha: float, normalized: Tensor | None) -> Cost:
    """Σ h, or in the problems that are ``normalized`` (B, 1) the entropy in bits."""
    surrogate = UnnormalizedEntropyPenalty(1.0, alpha=min(alpha, 1))

    def cost(radii: Tensor) -> tuple[Tensor, Tensor]:
        value = surrogate.cost(radii).sum(-1, keepdim=True)
        slope = surrogate.cost_slope(radii)
        if normalized is None:
            return value, slope
        bits, its_slope = RenyiPenalty(alpha, log=True)._value_and_slope(radii)
        return bits.where(normalized, value), its_slope.where(normalized, slope)

    return cost


def tangent(slopes: Tensor) -> Cost:
    return lambda radii: ((slopes * radii).sum(-1, keepdim=True), slopes.expand_as(radii).clone())


@dataclass(frozen=True)
class SmoothedObjective:
    problem: Problem
    lam: Tensor  # (B, 1)
    factor: Tensor  # w / C
    offset: Tensor  # √ε / C, (B, 1)
    cost: Cost
    wall: Tensor | None  # the curvature below zero, (B, 1)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B, 1) and the gradients (B, n)."""
        radii = self._radii(z)
        cost, slope = self.cost(radii)
        residual = self.problem.A(z) - self.problem.b
        value = (energy(residual) / 2).addcmul_(self.lam, cost)
        weights = slope.div_(radii).mul_(self.lam * self.factor * self.factor)
        gradient = self.problem.A.adjoint(residual).addcmul(weights, z)
        if self.wall is not None:
            below = z.clamp_max(0)
            value.addcmul_(self.wall, energy(below), value=0.5)
            gradient.addcmul_(self.wall, below)
        return value, gradient

    def curvatures(self, z: Tensor) -> Tensor:
        """Those of the upper bound at z, kept above zero."""
        radii = self._radii(z)
        slope = self.cost(radii)[1].abs().clamp_min(_LEAST_SLOPE)
        curvatures = slope / radii * self.lam.clamp_min(LEAST_LAM) * self.factor**2
        if self.wall is not None:
            curvatures = curvatures + self.wall * (z < 0)
        return curvatures.masked_fill(self.problem.unit == 0, 1)

    def _radii(self, z: Tensor) -> Tensor:
        return torch.hypot(z.abs().mul_(self.factor), self.offset)
