"""How least-squares fits with different supports are compared: by −2·log of an approximate evidence.

    length = m·log σ² + Σ log(20 + gainᵢ/σ²) + k·entry_cost + 2·log C(n, k),    σ² = ‖Az − b‖² / (m − k)

for k nonzeros, of which the i-th explains the energy gainᵢ. The terms code the residual, the values and the support.
Where columns come in groups, k and n count those, and the further entries of a group cost log(1 + gainᵢ/σ²) each.
Rissanen, "Modeling by shortest data description", 1978; the last is that of Chen and Chen's extended BIC, 2008.
"""

import math

import torch
from torch import Tensor

from .._problem import Problem

_SMALLEST_SIGNAL = 20.0  # in noise variances: a weaker coefficient costs as much as one of this size
_ENTRY_COST = 1.5  # a thorough search finds columns that fit the noise, so each must prove more
# Fractions of m. Among very many supports, some larger one fits any b at all; an exact fit is harder to come by.
_MOST_NONZEROS, _MOST_IF_EXACT = 0.6, 0.8
_EXACT = 1e-10  # of ‖b‖²
_OUT_OF_BOUNDS = 1e12  # above every description length


class DescriptionLength:
    """``bounded`` says that the caller gave the norm of the noise.

    Either way the methods take a ``bound``: that norm, or the rounding error of the data if it is larger. The support
    is chosen among the columns, or among so many ``candidates`` if they come in groups.
    """

    def __init__(
        self, problem: Problem, bounded: bool, entry_cost: float = _ENTRY_COST, candidates: int | None = None
    ) -> None:
        self.m = problem.rows
        self.n = candidates or problem.A.shape[1]
        self.bounded = bounded
        self.entry_cost = entry_cost
        self.parts = 2 if problem.b.is_complex() else 1  # real numbers in each value
        self.most = self.n if self.m > self.n else max(1, int(_MOST_NONZEROS * self.m))

    def variance(self, squared_residual: Tensor, count: Tensor, bound: Tensor) -> Tensor:
        return noise_variance(squared_residual, self.m, count, bound)

    def length(self, squared_residual: Tensor, count: Tensor, gains: Tensor, bound: Tensor) -> Tensor:
        """For fits (B, F) of ``count`` nonzeros, each of which explains the energy in ``gains`` (B, F, ·)."""
        variance = self.variance(squared_residual, count, bound)
        length = self.coded(self.m * variance.log(), gains / variance[..., None], count)
        if self.bounded:
            return self.constrained(length, (squared_residual.sqrt() - bound).clamp_min(0))
        return length.masked_fill(~self.identifiable(squared_residual, count, bound), math.inf)

    def coded(self, misfit: Tensor, ratios: Tensor, count: Tensor) -> Tensor:
        """From m·log σ² and each gain over σ²."""
        values = (ratios / _SMALLEST_SIGNAL).log1p().sum(-1) + count * (math.log(_SMALLEST_SIGNAL) + self.entry_cost)
        supports = math.lgamma(self.n + 1) - (count + 1).lgamma() - (self.n - count + 1).lgamma()
        return self.parts * (misfit + values) + 2 * supports

    def constrained(self, length: Tensor, excess: Tensor) -> Tensor:
        """Any fit within the bound beats those whose residual has an ``excess``, of which the closest is best."""
        return length.clamp_max(_OUT_OF_BOUNDS / 2).where(excess == 0, _OUT_OF_BOUNDS * (1 + excess))

    def length_of(self, z: Tensor, squared_residual: Tensor, bound: Tensor) -> Tensor:
        return self.length(squared_residual, count_of(z), z.abs().square()[:, None], bound)

    def within(self, squared_residual: Tensor, bound: Tensor) -> Tensor:
        return squared_residual <= bound.square()

    def exact(self, squared_residual: Tensor, bound: Tensor) -> Tensor:
        return (squared_residual < _EXACT) & self.within(squared_residual, bound)

    def identifiable(self, squared_residual: Tensor, count: Tensor, bound: Tensor) -> Tensor:
        return (count <= self.most) | (self.exact(squared_residual, bound) & (count <= _MOST_IF_EXACT * self.m))


def noise_variance(squared_residual: Tensor, rows: Tensor | int, count: Tensor, bound: Tensor) -> Tensor:
    """The σ² that a fit with ``count`` nonzeros implies."""
    return torch.maximum(squared_residual / (rows - count).clamp_min(1), least_noise(rows, bound))


def least_noise(rows: Tensor | int, bound: Tensor) -> Tensor:
    """Fitting far inside the bound earns nothing."""
    return bound.square() / (2 * rows)


def count_of(z: Tensor) -> Tensor:
    return z.count_nonzero(-1)[:, None].to(z.real.dtype)
