"""`recover` with groups or a shared support: a posterior mean, or a sparse fit on its likeliest groups.

Under the prior, the entries of a group share a scale τ, which is 0 for most groups:

    zᵢ ~ N(0, sᵢ·τ),    τ = τₖ with probability πₖ, and otherwise 0,    log sᵢ = c + β·log‖aᵢ‖

The τₖ are evenly spaced in log τ. The evidence of a group's entries adds up, so that weak entries can show together.
π, β and the level c of each right-hand side climb the evidence. At β = 2, entries are alike in the caller's units.

On coherent columns, propagation from a cold start oscillates. It starts from sparse Bayesian learning, which is steady
but keeps too many groups. There each group has one Gaussian variance γ ← Σ|zᵢ|² / Σdᵢ, where dᵢ is the fraction of
entry i that the data decide.

The fit is the least-squares one on the likeliest groups. Their number minimises the description length, in a search
that starts at the groups that are likelier than not, with a stride that doubles while it pays. The fit keeps its exact
zeros if it is no further from the mean than the true x is expected to be, both in x and in Ax.

Hernández-Lobato, Hernández-Lobato and Dupont, "Generalized spike-and-slab priors for Bayesian group feature selection
using expectation propagation", 2013; Wipf and Rao, "An empirical Bayesian strategy for solving the simultaneous sparse
approximation problem", 2007.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, squared
from ...operators._matrices import Dense
from ..core._chunks import column_chunks
from ..core._problem import Problem
from ..core._result import Solution
from ..core.fits._description_length import DescriptionLength, count_of, least_noise, noise_variance
from ..core.fits._error import UNTRUSTED, Estimate, relative_error
from ..core.fits._nested_fits import DEPENDENT
from ..core.fits._refit import Refit
from ._gaussian import Cavity, Posterior
from ._priors import CALLERS_UNITS
from ._propagate import Belief, Propagated, Schedule, first_sites, propagate
from ._search import GAUSSIAN, Search, as_shrunk

_SCALES = 10  # values of τ above zero; twice as many gave the same errors
_FAINTEST = 0.25  # the least τ, in variances of a typical cavity: a fainter group cannot be told from a zero one
_SMOOTHING = 0.25  # the fraction of π that is spread evenly, since a few groups cannot estimate it
_FORGETTING = 0.2  # the weight of the last step in the odds that rank the groups
_EXPONENT_STEP = 0.3  # of β, and 1 of c: the sites need some steps to follow
_LEARNING = Schedule(steps=15, averaged=1, kept=0, fastest_fall=0.65, spare=0)
_PROPAGATING = Schedule(steps=30, averaged=10, kept=0.5, fastest_fall=0.65, spare=0)
_OVERFIT = 10.0  # about the factor by which the start, with its surplus groups, underestimates σ²
_LEEWAY = 2.0  # times an entry's variance in the fit: the posterior adds up to that for the uncertain support


class Groups:
    """Sums over the entries that share a scale. A group of columns and a row of a jointly sparse x are both such a set.

    The B right-hand sides of a chunk make P independent problems: 1 if they are ``joint``, else B.
    """

    def __init__(self, problem: Problem, labels: Tensor, joint: bool) -> None:
        """``labels`` are integers, (n,) or (1, n). With ``joint`` they may also be (B, n)."""
        self.shape = problem.unit.shape
        self.problems = 1 if joint else len(problem.b)
        names, index = labels.unique(return_inverse=True)
        self.count, self.index = len(names), (index.expand(self.shape) if joint else index).flatten()
        peaks = problem.unit.amax(1, keepdim=True)
        self._units = (peaks / floored(peaks.amax() if joint else peaks)).square()

    def total(self, values: Tensor) -> Tensor:
        """The sum over each group: (B, n) -> (P, G)."""
        return values.new_zeros(self.problems, self.count).index_add_(1, self.index, values.reshape(self.problems, -1))

    def spread(self, values: Tensor) -> Tensor:
        """Each entry gets the value of its group: (P, G) -> (B, n)."""
        return values.index_select(1, self.index).view(self.shape)

    def pooled(self, values: Tensor) -> Tensor:
        """The sum over each independent problem: (B, ·) -> (P, 1)."""
        return values.reshape(self.problems, -1).sum(1, keepdim=True)

    def pooled_squares(self, squares: Tensor) -> Tensor:
        """The same for values of `Problem.squared_norm`, which has another unit for each right-hand side."""
        return self.pooled(squares * self._units)

    def everywhere(self, holds: Tensor) -> Tensor:
        """Whether something holds for all the right-hand sides of a problem: (B, 1) -> (P, 1)."""
        return torch.all(holds.reshape(self.problems, -1), 1, keepdim=True)

    def redundancy(self, residuals: Tensor, freedom: Tensor) -> Tensor | float:
        """How many of the joint right-hand sides are worth one with noise of its own, from their residuals (B, m).

        That is the mean over them of their summed squared correlations, less what chance gives. Evidence that is
        divided by it varies as that of independent ones does (Satterthwaite, 1946).
        """
        sides = len(residuals)
        if self.problems == sides:
            return 1.0
        directions = residuals * floored(energy(residuals)).rsqrt()
        gram = directions @ directions.mH if sides < residuals.shape[1] else directions.mH @ directions
        return (squared(gram).sum() / sides - (sides - 1) / freedom.mean().clamp_min(1)).clamp_min(1)


class SharedVariance:
    """Sparse Bayesian learning."""

    nonnegative = False

    def __init__(self, groups: Groups) -> None:
        self.groups = groups

    def believe(self, posterior: Posterior) -> Belief:
        groups = self.groups
        shared = groups.spread(groups.total(squared(posterior.mean)) / floored(groups.total(posterior.determined)))
        gain = shared / (shared + posterior.cavity.variance)
        return Belief(gain * posterior.cavity.mean, gain, gain)


class SharedScale:
    def __init__(self, problem: Problem, groups: Groups, nonnegative: bool) -> None:
        self.problem = problem
        self.groups = groups
        self.nonnegative = nonnegative
        self.seen = problem.unit > 0
        self.redundancy: Tensor | float = 1.0
        self.log_odds = problem.size.new_zeros(
            groups.problems, groups.count
        )  # a running mean, that a group is not zero
        self.half = 1.0 if problem.b.is_complex() else 0.5  # of the real numbers in an entry
        log_norms = -problem.unit.log().where(self.seen, 0)
        centre = log_norms.sum(1, keepdim=True) / self.seen.sum(1, keepdim=True).clamp_min(1)
        self.log_norms = (log_norms - centre).where(self.seen, 0)
        self.level = torch.zeros_like(problem.size)
        self.exponent = problem.size.new_zeros(groups.problems, 1)
        self.log_weights = torch.full_like(self.exponent, -math.log(_SCALES))

    def believe(self, posterior: Posterior) -> Belief:
        groups = self.groups
        cavity = posterior.cavity
        relative = (self.level + self.exponent * self.log_norms).exp()
        self.redundancy = groups.redundancy(self.problem.b - self.problem.A(posterior.mean), posterior.freedom)
        scales = self._scales(cavity, relative)
        entries = (part.reshape(groups.problems, -1) for part in (relative.mul_(self.seen), *cavity))
        chunks = list(column_chunks(8 * _SCALES, *entries, groups.index))
        evidence = scales.new_zeros(_SCALES, groups.problems, groups.count)
        for factors, value, error, index in chunks:
            evidence.index_add_(2, index, self._evidence(scales * factors, value, error))
        evidence = evidence / self.redundancy + self.log_weights
        log_odds = evidence.logsumexp(0)
        probabilities = evidence.softmax(0) * log_odds.sigmoid()
        of_zero = (-log_odds).sigmoid()
        mean = cavity.mean.new_empty(groups.shape)
        slope, gain, score, information = (relative.new_empty(groups.shape) for _ in range(4))
        results = (part.view(groups.problems, -1) for part in (mean, slope, gain, score, information))
        for (factors, value, error, index), targets in zip(chunks, column_chunks(8 * _SCALES, *results)):
            moments = self._moments(probabilities[..., index], of_zero[:, index], scales * factors, value, error)
            for target, moment in zip(targets, moments):
                target.copy_(moment)
        self._learn(probabilities.sum(2, keepdim=True), score.mul_(self.seen), information)
        self.log_odds = self.log_odds.lerp(log_odds, _FORGETTING)
        return Belief(mean, slope, gain)

    def _scales(self, cavity: Cavity, relative: Tensor) -> Tensor:
        """The τₖ, (K, P, 1): from the faintest that shows up to 1, at which one entry would explain all of b."""
        log_variances = (cavity.variance / relative).log().where(self.seen, 0)
        typical = self.groups.pooled(log_variances) / self.groups.pooled(self.seen).clamp_min(1)
        steps = torch.linspace(1, 0, _SCALES, dtype=relative.dtype, device=relative.device)[:, None, None]
        return (steps * (typical + math.log(_FAINTEST))).exp()

    def _evidence(self, variances: Tensor, value: Tensor, error: Tensor) -> Tensor:
        """The log of the Bayes factor against zero, for each prior variance and each cavity."""
        gain = variances / (variances + error)
        evidence = self.half * (gain * (squared(value) / error) - (variances / error).log1p())
        if self.nonnegative:  # the Gaussian is cut at zero
            evidence += torch.special.log_ndtr(value * (gain / error).sqrt()) + math.log(2)
        return evidence

    def _moments(
        self, weights: Tensor, of_zero: Tensor, variances: Tensor, value: Tensor, error: Tensor
    ) -> list[Tensor]:
        """Over prior variances with these probabilities: a belief, and the score and the information in log s."""
        gains = variances / (variances + error)
        means = gains * value
        spreads = gains * error
        if self.nonnegative:
            deviation = floored(spreads).sqrt()
            t = means / deviation
            hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-t / math.sqrt(2))
            means = (means + deviation * hazard).clamp_min(0)
            spreads = spreads * (1 - hazard * (hazard + t)).clamp(0, 1)
        terms = means, gains, (squared(means) + spreads) / floored(variances) - 1, squared(gains)
        mean, gain, score, information = ((weights * term).sum(0) for term in terms)
        variance = (weights * (spreads + squared(means - mean))).sum(0) + of_zero * squared(mean)
        return [mean, variance / error, gain, score, information]

    def _learn(self, counts: Tensor, score: Tensor, information: Tensor) -> None:
        """π follows the expected ``counts`` of groups at each τₖ. c and β take a step of Fisher scoring."""
        active = counts.sum(0)
        smoothed = counts.lerp(active / _SCALES, _SMOOTHING) + 1 / _SCALES
        self.log_weights = (smoothed / (self.groups.count - active + 1)).log()  # the odds against τ = 0
        step = score.sum(1, keepdim=True) / (information.sum(1, keepdim=True) + 1)
        level = self.level + step.clamp(-1, 1)
        self.level = level - self.groups.pooled(level) * (self.groups.problems / len(level))
        weighted = information * self.log_norms
        centred = self.log_norms - self.groups.pooled(weighted) / floored(self.groups.pooled(information))
        gradient = self.groups.pooled(score * centred) + CALLERS_UNITS - self.exponent
        step = gradient / (self.groups.pooled(information * centred.square()) + 1)
        self.exponent = (self.exponent + step.clamp(-_EXPONENT_STEP, _EXPONENT_STEP)).clamp(0, CALLERS_UNITS)


class _Fit(NamedTuple):
    z: Tensor
    spread: Tensor  # (B, n): the variance that noise gives each entry, over σ²; infinite where that is not known
    noise: Tensor  # σ², (B, 1)
    length: Tensor  # (P, 1); infinite if no measurement is left to check the fit
    kept: Tensor  # the number of groups, (P, 1)


class GroupSearch(NamedTuple):
    search: Search
    labels: Tensor
    joint: bool

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        search = self.search
        groups = Groups(problem, self.labels, self.joint)
        prior = SharedScale(problem, groups, search.nonnegative)
        posterior = _posterior(problem, prior, bound)
        fit = _best_fit(problem, prior, posterior.estimate.z, bound, search.bounded)
        sparse, close = _compared(problem, groups, fit, posterior)
        admissible = fit.length.isfinite() & groups.everywhere(search.feasible(problem, bound, fit.z))
        stands = (close & admissible & (_error(problem, groups, sparse) < UNTRUSTED)) | search.only_sparse

        estimate = Estimate._make(own.where(stands, other) for own, other in zip(sparse, posterior.estimate))
        steps = torch.full_like(bound, _LEARNING.steps + _PROPAGATING.steps, dtype=torch.int64)
        estimate = search.within_bound(problem, bound, estimate, posterior.variances, stands)
        answer = search.answer(problem, bound, estimate, steps, _error(problem, groups, estimate).expand_as(bound))
        return as_shrunk(problem, answer, ~stands, torch.full_like(bound, GAUSSIAN), posterior.sites)


def _posterior(problem: Problem, prior: SharedScale, bound: Tensor) -> Propagated:
    groups = prior.groups
    tied = problem.factored and problem.A.problem_count is None and groups.problems < len(problem.b)
    least = least_noise(problem.measurements(), bound)
    sites = propagate(problem, SharedVariance(groups), first_sites(problem), _LEARNING, least, tied).sites
    return propagate(problem, prior, sites._replace(noise=_OVERFIT * sites.noise), _PROPAGATING, least, tied)


def _best_fit(problem: Problem, prior: SharedScale, mean: Tensor, bound: Tensor, bounded: bool) -> _Fit:
    groups = prior.groups
    criterion = DescriptionLength(problem, bounded, candidates=groups.count)
    places = prior.log_odds.argsort(dim=1, descending=True, stable=True).argsort(1)
    rows = problem.measurements()
    sizes = groups.total(prior.seen.to(bound.dtype)).clamp_min(1)

    def fit(count: Tensor) -> _Fit:
        count = count.clamp(0, groups.count)
        z, spread = _least_squares(problem, groups.spread(places < count) & prior.seen, mean, prior.nonnegative)
        squared_residual = problem.squared_residual(z)
        nonzeros = count_of(z)
        noise = noise_variance(squared_residual, rows, nonzeros, bound)
        # An entry is expected to be as strong as its group and its right-hand side make it.
        total = floored(energy(z))
        ratios = groups.spread(groups.total(squared(z) / total) / sizes) * prior.seen * (total / noise)
        values = groups.total(ratios.log1p())
        first = values / sizes  # the criterion codes one entry of each group
        rest = (groups.pooled(rows * noise.log()) + values.sum(1, keepdim=True)) / prior.redundancy - first.sum(1, True)
        length = criterion.coded(rest, first.expm1()[:, None], count)
        length = length.where(groups.everywhere(nonzeros < rows), math.inf)
        if bounded:
            length = criterion.constrained(length, groups.pooled((squared_residual.sqrt() - bound).clamp_min(0)))
        return _Fit(z, spread, noise, length, count)

    best = fit((prior.log_odds > 0).sum(1, keepdim=True).to(bound.dtype))
    stride = torch.ones_like(best.kept)
    while (stride >= 1).any():
        start = best.kept
        for step in (-stride.floor(), stride.floor()):
            other = fit(start + step)
            better = (other.length < best.length) | (best.length.isinf() & (other.kept < best.kept))
            best = _Fit._make(new.where(better, old) for new, old in zip(other, best))
        stride = torch.where(best.kept != start, 2 * stride, stride / 2)
    return best


def _least_squares(problem: Problem, support: Tensor, start: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """z and its spread. Dependent columns, such as a full set of one-hot columns, get the solution of least norm."""
    unknown = torch.full_like(problem.unit, math.inf)
    if nonnegative or not problem.factored:
        return Refit(nonnegative).on_support(problem, start * support, support).z, unknown
    if problem.A.problem_count is None and (support == support[:1]).all():
        support = support[:1]  # one factorisation serves all
    used, index = support.to(problem.size.dtype).topk(max(int(support.sum(1).max()), 1))
    inverse = torch.linalg.pinv(problem.columns(index) * used[:, None], rtol=torch.finfo(used.dtype).eps ** DEPENDENT)
    values = Dense(inverse.squeeze(0))(problem.b) * used
    index = index.expand(len(start), -1)
    spread = energy(inverse)[..., 0].where(used > 0, math.inf)
    return torch.zeros_like(start).scatter_(1, index, values), unknown.scatter_(1, index, spread.expand_as(index))


def _compared(problem: Problem, groups: Groups, fit: _Fit, posterior: Propagated) -> tuple[Estimate, Tensor]:
    """The sparse fit's error under the posterior, and whether it is as close to the mean as the true x should be."""
    mean, rows, count = posterior.estimate, problem.measurements(), count_of(fit.z)
    predicted = fit.noise * rows / (rows - count).clamp_min(1)
    # A fit that predicts better than the mean, as an exact one does, is that much surer than the posterior says.
    surer = (groups.pooled(predicted) / floored(groups.pooled(mean.prediction_error))).clamp_max(1)
    distance, in_b = surer * problem.squared_norm(fit.z - mean.z), surer * energy(problem.A(fit.z - mean.z))
    close = groups.pooled_squares(distance) <= groups.pooled_squares(mean.variance)
    close &= groups.pooled(in_b / fit.noise.maximum(mean.noise)) <= groups.pooled(count)
    # What dependent columns leave open is no error of the fit, which has the least norm among them.
    undetermined = problem.total_variance((posterior.variances - _LEEWAY * fit.noise * fit.spread).clamp_min(0))
    return Estimate(fit.z, surer * (mean.variance - undetermined).clamp_min(0) + distance, fit.noise, predicted), close


def _error(problem: Problem, groups: Groups, estimate: Estimate) -> Tensor:
    """The expected relative error, (P, 1). Right-hand sides with one support count as one x."""
    return relative_error(
        groups.pooled_squares(problem.squared_norm(estimate.z)), groups.pooled_squares(estimate.variance)
    )
