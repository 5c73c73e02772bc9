"""`recover` on one chunk of a structured problem, in either engine: the posterior mean, or a sparse fit.

The fit keeps its exact zeros if it is no further from the mean than the true x is expected to be, both in x and in Ax.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ...core._problem import Problem
from ...core._result import Solution
from ...core.fits._description_length import count_of, least_noise
from ...core.fits._estimate import UNTRUSTED, Estimate, relative_error
from .._search import GAUSSIAN, Search, as_shrunk
from ._group_fit import GroupFit, group_fit
from ._groups import Groups
from ._posterior import STEPS, GroupPosterior, group_posterior

_LEEWAY = 2.0  # times an entry's variance in the fit: the posterior adds up to that for the uncertain support


class GroupSearch(NamedTuple):
    search: Search
    labels: Tensor
    joint: bool

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        search, groups = self.search, Groups(problem, self.labels, self.joint)
        posterior = group_posterior(problem, groups, least_noise(problem.measurements(), bound), search.nonnegative)
        fit = group_fit(problem, groups, posterior, bound, search.bounded, search.nonnegative)
        sparse, close = _compared(problem, groups, fit, posterior)
        admissible = fit.length.isfinite() & groups.everywhere(search.feasible(problem, bound, fit.z))
        stands = (close & admissible & (_error(problem, groups, sparse) < UNTRUSTED)) | search.only_sparse

        estimate = Estimate._make(own.where(stands, other) for own, other in zip(sparse, posterior.estimate))
        estimate = search.within_bound(problem, bound, estimate, posterior.variances, stands)
        steps = torch.full_like(bound, STEPS, dtype=torch.int64)
        answer = search.answer(problem, bound, estimate, steps, _error(problem, groups, estimate).expand_as(bound))
        return as_shrunk(problem, answer, ~stands, torch.full_like(bound, GAUSSIAN), posterior.ridge)


def _compared(problem: Problem, groups: Groups, fit: GroupFit, posterior: GroupPosterior) -> tuple[Estimate, Tensor]:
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
