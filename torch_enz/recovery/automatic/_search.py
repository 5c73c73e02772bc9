"""`recover` on one chunk of the batch, in either engine: a sparse fit, then two more estimates if it is ambiguous."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ...operators._base import Composition, Diagonal
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength, count_of
from ..core.fits._error import SparseFit, assess
from ..core.fits._estimate import UNTRUSTED, Estimate
from ..core.fits._refit import Refit
from ._block_search import block_search
from ._combination import combine
from .shrunk import _elastic_net, _posterior_mean
from .shrunk._elastic_net import ElasticNet, elastic_net
from .shrunk._posterior_mean import posterior_mean
from .sparse._dense_search import dense_search, improved
from .sparse._matrix_free_search import matrix_free_search

KINDS = ("auto", "sparse")
GAUSSIAN = 2.0  # the Rényi order of a Gaussian prior, or of a ridge
_LEEWAY = 1.0001  # of the bound, for rounding
_STIFFEST = 1e-3  # of the largest standard deviation: no entry is held harder on the way into the bound


def rounding(problem: Problem) -> Tensor:
    """The residual that the data's own precision leaves, and so the least bound."""
    return torch.full_like(problem.size, attainable(0, problem.b))


def as_shrunk(problem: Problem, answer: Solution, which: Tensor, alpha: Tensor, ridge: Tensor) -> Solution:
    """Mark some answers as shrunk, with the order of their prior and the ridge on z that gives their gradient."""
    ridge = ridge * (problem.size / problem.unit).square()
    return answer._replace(alpha=alpha.where(which, 0), ridge=ridge.where(which, 0))


class Search(NamedTuple):
    """``bounded`` says that the caller gave the ``bound`` (B, 1) on the residual that the methods take."""

    bounded: bool
    nonnegative: bool
    only_sparse: bool = False

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        found, ambiguous = self.sparse(problem, bound)
        if len(rows := ambiguous.nonzero()[:, 0]):
            found.put(rows, self._settle(problem.select(rows), bound[rows], found.select(rows)))
        return found

    def fit(self, problem: Problem, bound: Tensor) -> Solution:
        """The best sparse fit, with the noise variance that it implies as its λ."""
        search = dense_search if problem.factored else matrix_free_search
        found = search(problem, bound, self.bounded, self.nonnegative)
        return found._replace(lam=self._noise(problem, bound, found.z))

    def sparse(self, problem: Problem, bound: Tensor) -> tuple[Solution, Tensor]:
        """That fit as an answer, and whether it is ambiguous."""
        found = self.fit(problem, bound)
        answer, ambiguous = self.judged(problem, bound, found.z, found.iterations)
        return answer, ambiguous | (found.status != Status.CONVERGED)

    def first_fit(self, problem: Problem, bound: Tensor) -> Solution:
        """That fit as an answer, where the order of the columns means nothing. It is trusted only if it is clear."""
        found = self.fit(problem, bound)
        fit = assess(problem, found.z, found.lam)
        answer = self.answer(problem, bound, fit.estimate, found.iterations)
        return answer._replace(status=answer.status.masked_fill(~fit.clear, Status.UNCERTAIN))

    def judged(self, problem: Problem, bound: Tensor, z: Tensor, iterations: Tensor) -> tuple[Solution, Tensor]:
        """A sparse fit z as an answer, and whether it is ambiguous."""
        estimate, *_, ambiguous = assess(problem, z, self._noise(problem, bound, z))
        exact = DescriptionLength(problem, self.bounded).exact(problem.squared_residual(z), bound)
        ambiguous = (ambiguous & ~exact) | ~self._admissible(problem, bound, z)
        return self.answer(problem, bound, estimate, iterations), ambiguous

    def _settle(self, problem: Problem, bound: Tensor, found: Solution) -> Solution:
        convex = elastic_net(problem, self.nonnegative)
        iterations = found.iterations + _elastic_net.STEPS + _posterior_mean.STEPS
        shrunk = posterior_mean(problem, convex, self._known_noise(problem, bound), self.nonnegative, clustered=True)
        if problem.factored:
            fit = self._ranked_again(problem, bound, found.z, convex, shrunk.estimate.z)
        else:
            fit = self._by_blocks(problem, bound, found.z, convex)
        admissible = self._admissible(problem, bound, fit.estimate.z)
        estimate, sparse = combine(problem, fit, shrunk.estimate, convex.estimate, admissible)
        if self.only_sparse:  # the others still tell how far off it is
            variance = estimate.variance + problem.squared_norm(fit.estimate.z - estimate.z)
            return self.answer(problem, bound, fit.estimate._replace(variance=variance), iterations)
        estimate = self.within_bound(problem, bound, estimate, shrunk.variances, sparse)
        answer = self.answer(problem, bound, estimate, iterations)
        return as_shrunk(problem, answer, ~sparse, shrunk.alpha, shrunk.ridge)

    def _ranked_again(self, problem: Problem, bound: Tensor, z: Tensor, convex: ElasticNet, mean: Tensor) -> SparseFit:
        """Each estimate ranks the columns anew. Among coherent ones, the mean under the independent prior does best."""
        known, criterion = self._known_noise(problem, bound), DescriptionLength(problem, self.bounded)
        independent = posterior_mean(problem, convex, known, self.nonnegative, clustered=False).estimate.z
        for ranking in (convex.start, mean, independent):
            z = improved(problem, z, ranking, criterion, bound, self.nonnegative)
        # A fit that was forced into the bound must not seem to predict better than that noise allows.
        return assess(problem, z, self._noise(problem, bound, z).clamp_min(0 if known is None else known))

    def _by_blocks(self, problem: Problem, bound: Tensor, z: Tensor, convex: ElasticNet) -> SparseFit:
        unclear = ~assess(problem, z, self._noise(problem, bound, z)).clear
        searched, precisions = block_search(problem, z, unclear, convex, bound, self.nonnegative)
        feasible = self.feasible(problem, bound, searched)
        z = searched.where(feasible, z)
        return assess(problem, z, self._noise(problem, bound, z), precisions.where(feasible, torch.nan))

    def _known_noise(self, problem: Problem, bound: Tensor) -> Tensor | None:
        return bound.square() / problem.rows if self.bounded else None

    def answer(
        self, problem: Problem, bound: Tensor, estimate: Estimate, iterations: Tensor, error: Tensor | None = None
    ) -> Solution:
        """An estimate as a sparse answer. Its relative ``error`` is its own, unless that is given."""
        z, noise, error = estimate.z, estimate.noise, estimate.relative_error(problem) if error is None else error
        status = torch.where(error < UNTRUSTED, Status.CONVERGED, Status.UNCERTAIN)
        status = status.masked_fill(~self.feasible(problem, bound, z), Status.INFEASIBLE)
        alpha, ridge = torch.zeros_like(noise), torch.zeros_like(problem.unit)
        return Solution(
            z, status, iterations, noise, (), alpha, ridge, noise.sqrt(), error, estimate.prediction_error.sqrt()
        )

    def _noise(self, problem: Problem, bound: Tensor, z: Tensor) -> Tensor:
        return DescriptionLength(problem, self.bounded).variance(problem.squared_residual(z), count_of(z), bound)

    def feasible(self, problem: Problem, bound: Tensor, z: Tensor) -> Tensor:
        return (problem.squared_residual(z) <= (_LEEWAY * bound).square()) | (not self.bounded)

    def _admissible(self, problem: Problem, bound: Tensor, z: Tensor) -> Tensor:
        few = DescriptionLength(problem, self.bounded).identifiable(problem.squared_residual(z), count_of(z), bound)
        return few & self.feasible(problem, bound, z)

    def within_bound(
        self, problem: Problem, bound: Tensor, estimate: Estimate, variances: Tensor, sparse: Tensor
    ) -> Estimate:
        """Move the estimates that are not ``sparse`` into the caller's bound, each entry as far as it is uncertain."""
        if not self.bounded:
            return estimate
        ease = (variances / floored(variances.amax(1, keepdim=True))).sqrt().nan_to_num(1).clamp_min(_STIFFEST)
        eased = problem._replace(A=Composition(problem.A, Diagonal(ease)))
        z = estimate.z.where(sparse, Refit(self.nonnegative).down_to(eased, estimate.z / ease, bound).z * ease)
        return estimate._replace(z=z, variance=estimate.variance + problem.squared_norm(z - estimate.z))
