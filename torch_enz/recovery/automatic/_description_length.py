"""How `recover` compares fits with different numbers of nonzeros, and when it trusts none."""

import math

import torch
from torch import Tensor

from ...measures._magnitudes import energy
from ..core._problem import Problem
from ..core._result import Solution, Status

_SMALLEST_SIGNAL = 20.0  # in noise variances: a weaker coefficient costs as much as one of this size
_OUT_OF_BOUNDS = 1e12  # above every description length


class DescriptionLength:
    """Scores fits by their description length, −2·log of an approximate marginal likelihood.

    ``bounded`` says that the caller gave the norm of the noise. Either way the methods take a ``bound``: that
    norm, or the rounding error of the data if it is larger. ``entry_cost`` is added for each nonzero.
    """

    def __init__(self, problem: Problem, bounded: bool, entry_cost: float) -> None:
        self.entry_cost = entry_cost
        self.m, self.n, self.bounded = problem.rows, problem.A.shape[1], bounded
        self.parts = 2 if problem.b.is_complex() else 1  # real numbers in each value
        # Among very many supports, some larger one fits any b at all.
        self.most = self.n if self.m > self.n else max(1, int(0.6 * self.m))

    def variance(self, squared_residual: Tensor, count: Tensor, bound: Tensor) -> Tensor:
        """The noise variance that a fit implies. Fitting far inside the bound earns nothing."""
        return torch.maximum(squared_residual / (self.m - count).clamp_min(1), bound.square() / (2 * self.m))

    def length(self, squared_residual: Tensor, count: Tensor, gains: Tensor, bound: Tensor) -> Tensor:
        """For fits (B, F) of ``count`` nonzeros, each of which explains the energy in ``gains`` (B, F, ·)."""
        variance = self.variance(squared_residual, count, bound)
        misfit = self.m * variance.log()
        values = (gains / (_SMALLEST_SIGNAL * variance[..., None])).log1p().sum(-1)
        values += count * (math.log(_SMALLEST_SIGNAL) + self.entry_cost)
        log_supports = math.lgamma(self.n + 1) - (count + 1).lgamma() - (self.n - count + 1).lgamma()
        length = self.parts * (misfit + values) + 2 * log_supports
        if self.bounded:  # any fit within the bound beats those outside it, of which the closest is best
            outside = _OUT_OF_BOUNDS * (1 + squared_residual.sqrt())
            return torch.where(self.within(squared_residual, bound), length, outside)
        return length.masked_fill(~self.identifiable(squared_residual, count, bound), math.inf)

    def length_of(self, z: Tensor, squared_residual: Tensor, bound: Tensor) -> Tensor:
        return self.length(squared_residual, count_of(z), z.abs().square()[:, None], bound)

    def within(self, squared_residual: Tensor, bound: Tensor) -> Tensor:
        return squared_residual <= bound.square()

    def identifiable(self, squared_residual: Tensor, count: Tensor, bound: Tensor) -> Tensor:
        exact = (squared_residual < 1e-10) & self.within(squared_residual, bound)
        return (count <= self.most) | (exact & (count <= 0.8 * self.m))

    def verdict(self, problem: Problem, solution: Solution, bound: Tensor) -> Solution:
        """Mark the answers that miss the bound, need too many nonzeros, or explain too little of b."""
        count, squared_residual = count_of(solution.z), squared_residual_of(problem, solution.z)
        doubtful = ~self.identifiable(squared_residual, count, bound)
        if not self.bounded:
            nothing = self.length_of(0 * solution.z, torch.ones_like(squared_residual), bound)
            # Chance alone lets some column beat the empty fit by a few units.
            doubtful |= self.length_of(solution.z, squared_residual, bound) > nothing - min(6, self.m / 4)
            doubtful |= (squared_residual > 0.25) & (self.m <= self.n)
        status = solution.status.masked_fill(doubtful, Status.NOT_SPARSE)
        if self.bounded:
            status = status.masked_fill(~self.within(squared_residual, bound * 1.0001), Status.INFEASIBLE)
        return solution._replace(status=status)


def count_of(z: Tensor) -> Tensor:
    return z.count_nonzero(-1)[:, None].to(z.real.dtype)


def squared_residual_of(problem: Problem, z: Tensor) -> Tensor:
    return energy(problem.A(z) - problem.b) + problem.leftover
