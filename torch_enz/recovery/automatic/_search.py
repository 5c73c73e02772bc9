"""`recover` on one chunk of the batch.

1. A search finds a least-squares fit with exact zeros. If that is ambiguous, a second search follows: by single
   moves on a matrix, and by blocks without one.
2. An unambiguous fit is the answer.
3. Otherwise the answer may be a posterior mean. One is found under the independent prior, and one under the clustered
   prior if the entries have neighbours or a sign.
4. One criterion, the error in predicting a new measurement, chooses between the two means, and then between the winner
   and the sparse fit. The rivals that it cannot rule out add to the error that the answer expects.

The criterion is

    prediction error = σ²·m / f,    σ² = ‖Az − b‖² / f,    f = m − the degrees of freedom

That is generalised cross-validation, and its logarithm has the standard error √(2 / f). Predictions cannot tell a spike
from a narrow bump, and a spike in the wrong place costs more than a bump does. So an estimate of greater norm must
predict better, by up to two standard errors. For the same reason, the error that an answer expects covers its distance
to any rival that predicts about as well.

Craven and Wahba, "Smoothing noisy data with spline functions", 1979; Breiman, Friedman, Olshen and Stone,
"Classification and regression trees", 1984, for the choice within standard errors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ...operators._base import Composition, Diagonal
from ..core._chunks import chunks
from ..core._iteration import attainable, put, take
from ..core._problem import Problem
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength, count_of, least_noise
from ..core.fits._error import UNTRUSTED, Estimate, assess
from ..core.fits._refit import Refit
from ._blocks import block_search
from ._gaussian import Sites
from ._priors import WARM_UP, ScaleMixture
from ._propagate import Propagated, Schedule, first_sites, propagate
from ._sparse_fit import RANKING, entropy_path, polished, ranked_fit

_STANDARD_ERRORS = 2.0
_TIE = 4.0  # in m·log(prediction error): a mean is not charged for the few parameters that its prior learns
KINDS = ("auto", "sparse")
GAUSSIAN = 2.0  # the Rényi order of a Gaussian prior, or of a ridge
_SHRINKING = Schedule(steps=26, averaged=10, kept=0.5, fastest_fall=0.3, spare=0.03)
_LEEWAY = 1.0001  # of the bound, for rounding
_STIFFEST = 1e-3  # of the largest standard deviation: no entry is held harder on the way into the bound


class Rivals:
    """``means`` has the two of each problem along a first axis. ``preferred`` (B, 1) says which of them wins."""

    def __init__(self, problem: Problem, sparse: Estimate, means: Estimate) -> None:
        self.problem = problem
        self.sparse = sparse
        self.all = Estimate._make(torch.cat([own[None], both]) for own, both in zip(sparse, means))
        norms = problem.squared_norm(means.z)
        predicted = means.prediction_error.where((norms + means.variance + means.noise).isfinite(), torch.inf)
        standard_errors = (2 * predicted / (problem.rows * means.noise)).sqrt().nan_to_num()
        self.least = predicted.amin(0)
        self.limit = (predicted * (1 + _STANDARD_ERRORS * standard_errors)).amin(0)  # of those that predict alike
        self.preferred = norms.where((predicted <= self.limit) & predicted.isfinite(), torch.inf).argmin(0)
        self.standard_error = standard_errors.gather(0, self.preferred[None])[0]

    def doubted(self, estimate: Estimate) -> Estimate:
        """With the variance that it has if a rival is right, discounted by how far behind that one predicts."""
        rivals = self.all
        behind = (
            rivals.prediction_error / self.least.minimum(self.sparse.prediction_error)
        ).log() / self.standard_error
        doubts = (-behind.square() / 2).exp() * (rivals.variance + self.problem.squared_norm(rivals.z - estimate.z))
        return estimate._replace(variance=doubts.nan_to_num().amax(0).maximum(estimate.variance))

    def sparse_fit_stands(self, mean: Estimate, clear: Tensor) -> Tensor:
        """Against the preferred ``mean``. ``clear`` says that the fit by itself leaves little to gain."""
        problem = self.problem
        sparse = self.sparse
        excess = (1 - problem.squared_norm(mean.z) / floored(problem.squared_norm(sparse.z))).clamp_min(0)
        margin = _STANDARD_ERRORS * self.standard_error * excess.square() - _TIE / problem.rows
        predicts = (self.least / sparse.prediction_error).log() > margin

        # A trusted fit also beats a mean that fits b worse with more degrees of freedom, or that only repeats it.
        trusted = self.doubted(sparse).relative_error(problem) < UNTRUSTED
        sparser = sparse.noise / sparse.prediction_error > mean.noise / mean.prediction_error  # each is f / m
        fits = sparser & (problem.squared_residual(sparse.z) < problem.squared_residual(mean.z))
        close = problem.squared_norm(sparse.z - mean.z) < sparse.variance + mean.variance
        repeated = clear & close & (sparse.prediction_error < self.limit)

        # A fit that keeps most columns is no evidence that x is sparse.
        admissible = sparse.prediction_error.isfinite() & (2 * count_of(sparse.z) <= sparse.z.shape[1])
        return (admissible & (predicts | (trusted & (fits | repeated)))) | self.least.isinf()


class Fit(NamedTuple):
    """A sparse fit. One that is too large to be identified, or outside the bound, has an infinite prediction error."""

    estimate: Estimate
    clear: Tensor  # (B, 1), as the rest: another estimate could save little
    ambiguous: Tensor
    iterations: Tensor


class Search(NamedTuple):
    """``bounded`` says that the caller gave the ``bound`` (B, 1) on the residual that the methods take."""

    bounded: bool
    nonnegative: bool
    only_sparse: bool = False

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        fit = self.sparse_fit(problem, bound)
        found = self.answer(problem, bound, fit.estimate, fit.iterations)
        for rows in chunks(fit.ambiguous.nonzero()[:, 0], 2 * problem.footprint()):
            found.put(rows, self._chosen(problem.select(rows), bound[rows], take(fit, rows, len(bound))))
        return found

    def sparse_fit(self, problem: Problem, bound: Tensor) -> Fit:
        fit = self.first_fit(problem, bound)
        if len(rows := fit.ambiguous.nonzero()[:, 0]):
            put(fit, rows, self._second_fit(problem.select(rows), bound[rows], take(fit, rows, len(bound))))
        return fit

    def first_fit(self, problem: Problem, bound: Tensor) -> Fit:
        if problem.factored:
            z = ranked_fit(problem, bound, self.bounded, self.nonnegative)
            return self.judged(problem, bound, z, torch.full_like(bound, RANKING.steps, dtype=torch.int64))
        path = entropy_path(problem, bound, self.bounded, self.nonnegative)
        fit = self.judged(problem, bound, path.z, path.iterations)
        return fit._replace(ambiguous=fit.ambiguous | (path.status != Status.CONVERGED))

    def _second_fit(self, problem: Problem, bound: Tensor, first: Fit) -> Fit:
        z = first.estimate.z
        if problem.factored:
            z = polished(problem, z, bound, self.bounded, self.nonnegative)
            return self.judged(problem, bound, z, first.iterations)
        z, precisions = block_search(problem, z, bound, self.nonnegative)
        if len(rows := (precisions[0, :, :1].isfinite() & self.feasible(problem, bound, z)).nonzero()[:, 0]):
            part = problem.select(rows)
            put(first, rows, self.judged(part, bound[rows], z[rows], first.iterations[rows], precisions[:, rows]))
        return first

    def judged(
        self, problem: Problem, bound: Tensor, z: Tensor, iterations: Tensor, precisions: Tensor | None = None
    ) -> Fit:
        """``precisions`` are those of z's entries, where a search has them as a by-product."""
        criterion = DescriptionLength(problem, self.bounded)
        squared_residual = problem.squared_residual(z)
        count = count_of(z)
        estimate, clear, ambiguous = assess(problem, z, criterion.variance(squared_residual, count, bound), precisions)
        admissible = criterion.identifiable(squared_residual, count, bound) & self.feasible(problem, bound, z)
        ambiguous = (ambiguous & ~criterion.exact(squared_residual, bound)) | ~admissible
        estimate = estimate._replace(prediction_error=estimate.prediction_error.where(admissible, torch.inf))
        return Fit(estimate, clear, ambiguous, iterations)

    def _chosen(self, problem: Problem, bound: Tensor, fit: Fit) -> Solution:
        means, alphas, places = self._posterior_means(problem, bound, fit.estimate.z)
        rivals = Rivals(problem, fit.estimate, Estimate._make(part[places] for part in means.estimate))
        shrunk, alpha = take((means, alphas), places.gather(0, rivals.preferred.T)[0], len(alphas))
        stands = rivals.sparse_fit_stands(shrunk.estimate, fit.clear) | self.only_sparse
        estimate = Estimate._make(own.where(stands, other) for own, other in zip(fit.estimate, shrunk.estimate))
        estimate = self.within_bound(problem, bound, rivals.doubted(estimate), shrunk.variances, stands)
        answer = self.answer(problem, bound, estimate, fit.iterations + _SHRINKING.steps)
        return as_shrunk(problem, answer, ~stands, alpha, shrunk.sites)

    def _posterior_means(self, problem: Problem, bound: Tensor, z: Tensor) -> tuple[Propagated, Tensor, Tensor]:
        """A batch of means, the orders of their priors, and the places (2, B) in it of each problem's two."""
        least = least_noise(problem.rows, bound)
        prior = ScaleMixture(problem, z != 0, self.nonnegative)
        sites = first_sites(problem, prior.scale())
        sites = propagate(problem, prior, sites, _SHRINKING._replace(steps=WARM_UP, averaged=1), least).sites
        source = prior.fork()
        rest = _SHRINKING._replace(steps=_SHRINKING.steps - WARM_UP)
        means = propagate(problem.select(source), prior, take(sites, source, len(z)), rest, least[source])
        independent, clustered = torch.arange(len(source), device=z.device).tensor_split([len(z)])
        return means, prior.alpha, torch.stack([independent, independent.index_copy(0, source[clustered], clustered)])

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

    def answer(
        self, problem: Problem, bound: Tensor, estimate: Estimate, iterations: Tensor, error: Tensor | None = None
    ) -> Solution:
        """An estimate as a sparse answer. Its relative ``error`` is its own, unless that is given."""
        z, _, noise, predicted = estimate
        error = estimate.relative_error(problem) if error is None else error
        status = torch.where(error < UNTRUSTED, Status.CONVERGED, Status.UNCERTAIN)
        status = status.masked_fill(~self.feasible(problem, bound, z), Status.INFEASIBLE)
        alpha = torch.zeros_like(noise)
        ridge = torch.zeros_like(problem.unit)
        return Solution(z, status, iterations, noise, (), alpha, ridge, noise.sqrt(), error, predicted.sqrt())

    def feasible(self, problem: Problem, bound: Tensor, z: Tensor) -> Tensor:
        if not self.bounded:
            return torch.ones_like(bound, dtype=torch.bool)
        return problem.squared_residual(z) <= (_LEEWAY * bound).square()


def as_shrunk(problem: Problem, answer: Solution, which: Tensor, alpha: Tensor, sites: Sites) -> Solution:
    """Mark some answers as shrunk, with the order of their prior and the ridge that gives their gradient."""
    ridge = sites.noise / sites.variances * (problem.size / problem.unit).square()
    return answer._replace(alpha=alpha.where(which, 0), ridge=ridge.where(which, 0))


def rounding(problem: Problem) -> Tensor:
    """The residual that the data's own precision leaves, and so the least bound."""
    return torch.full_like(problem.size, attainable(0, problem.b))
