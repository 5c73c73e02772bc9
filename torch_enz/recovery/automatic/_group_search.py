"""`recover` on one chunk of a structured problem, in either engine: the posterior mean, or a sparse fit.

The fit is the least-squares one on the likeliest groups. Their number minimises the description length, in a search
that starts at the groups that are likelier than not, with a stride that doubles while it pays. The fit keeps its exact
zeros if it is no further from the mean than the true x is expected to be, both in x and in Ax.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, squared
from ...operators._matrices import Dense
from ..core._problem import Problem
from ..core._result import Solution
from ..core.fits._description_length import DescriptionLength, count_of, least_noise, noise_variance
from ..core.fits._estimate import UNTRUSTED, Estimate, relative_error
from ..core.fits._nested_fits import DEPENDENT
from ..core.fits._refit import Refit
from ._group_priors import Groups, SharedScale, SharedVariance
from ._propagate import Propagated, Schedule, first_sites, propagate
from ._search import GAUSSIAN, Search, as_shrunk

_LEARNING = Schedule(steps=15, averaged=1, kept=0, fastest_fall=0.65, spare=0)
_PROPAGATING = Schedule(steps=30, averaged=10, kept=0.5, fastest_fall=0.65, spare=0)
_OVERFIT = 10.0  # about the factor by which the start, with its surplus groups, underestimates σ²
_LEEWAY = 2.0  # times an entry's variance in the fit: the posterior adds up to that for the uncertain support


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
    index, spread = index.expand(len(start), -1), energy(inverse)[..., 0].where(used > 0, math.inf)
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
