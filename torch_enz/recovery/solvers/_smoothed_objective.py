"""The objective of one outer step of Algorithm 1, for a batch of problems with their own C and ε.

    F(z) = ½‖Az − b‖² + λ·Σ h(rᵢ / C),    rᵢ = √(|wᵢzᵢ|² + ε),    h(t) = t − t ln t

As h is concave, F has a quadratic upper bound at each z, in which entry i has the curvature λ·wᵢ²·h′(rᵢ / C) / (C·rᵢ).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...measures._magnitudes import energy
from ...penalties._normalized import RenyiPenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._problem import Problem

LEAST_LAM = 1e-8  # in the preconditioner, whose Cholesky factor needs a curvature above rounding
_LEAST_SLOPE = 0.05  # of h in the preconditioner: h is flat from 1 on, and a flat entry would get no curvature


@dataclass(frozen=True)
class SmoothedObjective:
    problem: Problem
    lam: Tensor  # (B, 1)
    factor: Tensor  # w / C
    offset: Tensor  # √ε / C, (B, 1)
    surrogate: UnnormalizedEntropyPenalty  # gives h
    entropy: RenyiPenalty | None  # takes the place of Σ h in the problems that are ``sharp``
    sharp: Tensor  # (B, 1)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B, 1) and the gradients (B, n)."""
        A, (cost, slope, radii) = self.problem.A, self._penalty(z)
        residual = A(z) - self.problem.b
        gradient = A.adjoint(residual).addcmul(slope.div_(radii).mul_(self.lam * self.factor * self.factor), z)
        return (energy(residual) / 2).addcmul_(self.lam, cost), gradient

    def curvatures(self, z: Tensor) -> Tensor:
        """Those of the upper bound at z, kept above zero."""
        _, slope, radii = self._penalty(z)
        curvatures = slope.abs().clamp_min(_LEAST_SLOPE) / radii * self.lam.clamp_min(LEAST_LAM) * self.factor**2
        return curvatures.masked_fill(self.problem.unit == 0, 1)

    def _penalty(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its value, its slope in r / C, and r / C."""
        radii = torch.hypot(z.abs().mul_(self.factor), self.offset)
        cost, slope = self.surrogate.cost(radii).sum(-1, keepdim=True), self.surrogate.cost_slope(radii)
        if self.entropy is not None:
            bits, its_slope = self.entropy._value_and_slope(radii)
            cost, slope = bits.where(self.sharp, cost), its_slope.where(self.sharp, slope)
        return cost, slope, radii
