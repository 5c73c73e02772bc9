"""`recover` on one chunk of the batch, in either engine: a sparse fit, then the shrunk estimates if it is in doubt."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ...operators._base import Composition, Diagonal
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import Solution, Status
from ._choice import Choice
from ._dense_search import dense_search, improved
from ._description_length import DescriptionLength, count_of
from ._diagnosis import diagnose
from ._matrix_free_search import matrix_free_search
from ._refit import Refit
from ._resolution import resolution
from ._shrunk import STEPS, Shrunk, clustered_estimate, independent_estimate

_LEEWAY = 1.0001  # of the bound, for rounding
_STIFFEST = 1e-3  # of the largest standard deviation: no entry is held harder on the way into the bound


def rounding(problem: Problem) -> Tensor:
    """The residual that the data's own precision leaves, and so the least bound."""
    return torch.full_like(problem.size, attainable(0, problem.b))


class Search(NamedTuple):
    """``bounded`` says that the caller gave the ``bound`` (B, 1) on the residual that the methods take."""

    bounded: bool
    nonnegative: bool
    only_sparse: bool = False

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        found, doubted = self.sparse(problem, bound)
        if len(rows := doubted.nonzero()[:, 0]):
            found.put(rows, self._settle(problem.select(rows), bound[rows], found.select(rows)))
        return found

    def fit(self, problem: Problem, bound: Tensor) -> Solution:
        """The best sparse fit, with the noise variance that it implies as its λ."""
        search = dense_search if problem.factored else matrix_free_search
        found = search(problem, bound, self.bounded, self.nonnegative)
        criterion = DescriptionLength(problem, self.bounded)
        noise = criterion.variance(problem.squared_residual(found.z), count_of(found.z), bound)
        return found._replace(lam=noise, alpha=torch.zeros_like(noise), ridge=torch.zeros_like(problem.unit))

    def sparse(self, problem: Problem, bound: Tensor) -> tuple[Solution, Tensor]:
        """That fit, and whether it is in doubt."""
        found = self.fit(problem, bound)
        criterion, squared_residual = DescriptionLength(problem, self.bounded), problem.squared_residual(found.z)
        doubted = diagnose(problem, found.z, found.lam).in_doubt & ~criterion.exact(squared_residual, bound)
        return found, doubted | ~self._admissible(criterion, found, squared_residual, bound)

    def _settle(self, problem: Problem, bound: Tensor, found: Solution) -> Solution:
        known = bound.square() / problem.rows if self.bounded else None
        independent = independent_estimate(problem, known, self.nonnegative)
        criterion = DescriptionLength(problem, self.bounded)
        if problem.factored:  # the posterior mean is a second ranking of the columns
            found = found._replace(z=improved(problem, found.z, independent.z, criterion, bound, self.nonnegative))
        squared_residual = problem.squared_residual(found.z)
        noise = criterion.variance(squared_residual, count_of(found.z), bound)
        diagnosis, resolved = diagnose(problem, found.z, noise), resolution(problem, independent.noise)
        choice = Choice(problem, found.z, diagnosis, independent, None, resolved)
        if choice.needs_clusters().any():
            choice = choice._replace(clustered=clustered_estimate(problem, known, self.nonnegative))

        shrunk = choice.shrunk()
        admissible = self._admissible(criterion, found, squared_residual, bound)
        sparse = (choice.is_sparse(shrunk) & admissible) | self.only_sparse
        sparse |= ~shrunk.z.sum(1, keepdim=True).isfinite()
        z = torch.where(sparse, found.z, self._into(problem, shrunk, bound) if self.bounded else shrunk.z)
        feasible = self._feasible(problem.squared_residual(z), bound)
        status = choice.verdict(shrunk, z, sparse).masked_fill(~feasible, Status.INFEASIBLE)
        iterations = found.iterations + STEPS * (1 + (choice.clustered is not None))
        alpha, ridge = shrunk.alpha, shrunk.ridge * (problem.size / problem.unit).square()
        noise = noise.where(sparse, shrunk.noise)
        return Solution(z, status, iterations, noise, (), alpha.masked_fill(sparse, 0), ridge.masked_fill(sparse, 0))

    def _feasible(self, squared_residual: Tensor, bound: Tensor) -> Tensor:
        return (squared_residual <= (_LEEWAY * bound).square()) | (not self.bounded)

    def _admissible(
        self, criterion: DescriptionLength, found: Solution, squared_residual: Tensor, bound: Tensor
    ) -> Tensor:
        few = criterion.identifiable(squared_residual, count_of(found.z), bound)
        return few & self._feasible(squared_residual, bound) & (found.status == Status.CONVERGED)

    def _into(self, problem: Problem, shrunk: Shrunk, bound: Tensor) -> Tensor:
        """Move an estimate into the bound, each entry as far as it is uncertain."""
        ease = (shrunk.variance / floored(shrunk.variance.amax(1, keepdim=True))).sqrt().clamp_min(_STIFFEST)
        eased = problem._replace(A=Composition(problem.A, Diagonal(ease)))
        return Refit(self.nonnegative).down_to(eased, shrunk.z / ease, bound).z * ease
