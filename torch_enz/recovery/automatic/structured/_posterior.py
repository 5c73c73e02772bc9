"""The posterior mean under the prior of `_shared_scale.py`, by expectation propagation.

It starts from sparse Bayesian learning, in which each group has one Gaussian variance γ:

    γ ← Σ |zᵢ|² / Σ dᵢ,    dᵢ = the fraction of entry i that the data decide

That keeps too many groups, but it is steady on coherent columns, where propagation from a cold start oscillates.

Wipf and Rao, "An empirical Bayesian strategy for solving the simultaneous sparse approximation problem", 2007.
"""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ...._progress import note_progress
from ....measures._magnitudes import floored
from ...core._problem import Problem
from ...core.fits._estimate import Estimate
from ..gaussian._exact import FINEST_NOISE, Posterior, Sites, posterior_estimate
from ..gaussian._propagation import Damping, next_sites
from ..gaussian._solver import posterior_solver
from ..gaussian._tied import tied, tied_posterior
from ._groups import Groups
from ._shared_scale import Belief, SharedScale

_LEARNING, _PROPAGATING, _AVERAGED = 15, 30, 10  # steps; the mean of the last ones smooths what still oscillates
STEPS = _LEARNING + _PROPAGATING
_OVERFIT = 10.0  # about the factor by which the start, with its surplus groups, underestimates σ²
_FIRST_NOISE = 0.1  # of ‖b‖²
_DAMPING = Damping(kept=0.5, steepest=0.5)
_FASTEST_FALL = 0.65  # of σ² in a step, or the prior could not follow


class GroupPosterior(NamedTuple):
    estimate: Estimate
    variances: Tensor  # (B, n)
    log_odds: Tensor  # (P, G): that a group is not zero
    ridge: Tensor  # (B, n): σ² over the variance of each site


def group_posterior(problem: Problem, groups: Groups, least_noise: Tensor, nonnegative: bool) -> GroupPosterior:
    """σ² stays above ``least_noise`` (B, 1)."""
    together = problem.factored and problem.A.problem_count is None and groups.problems < len(problem.b)
    solve, rows = tied_posterior if together else posterior_solver(problem), problem.measurements()
    least_noise = least_noise.clamp_min(FINEST_NOISE / problem.rows)

    def step(sites: Sites) -> tuple[Posterior, Tensor]:
        posterior = solve(problem, sites)
        freedom = (posterior.freedom - (problem.rows - rows)).maximum(posterior.freedom / problem.rows)
        noise = sites.noise * ((posterior.misfit + 1) / freedom).clamp(_FASTEST_FALL, _FASTEST_FALL**-2)
        return posterior._replace(freedom=freedom), noise.maximum(least_noise)

    zeros = problem.b.new_zeros(groups.shape)
    sites = Sites(torch.full_like(problem.unit, 1 / groups.shape[1]), zeros, _FIRST_NOISE / rows)
    for _ in range(_LEARNING):
        note_progress(steps=1)
        posterior, noise = step(sites)
        shared = groups.spread(
            groups.total(posterior.mean.abs().square()) / floored(groups.total(posterior.determined))
        )
        sites = Sites(shared + torch.finfo(noise.dtype).eps * FINEST_NOISE, zeros, noise)

    sites = sites._replace(noise=_OVERFIT * sites.noise)
    prior, last = SharedScale(problem, groups, nonnegative), deque[Belief](maxlen=_AVERAGED)
    for _ in range(_PROPAGATING):
        note_progress(steps=1)
        (posterior, noise), solved = step(sites), sites
        last.append(belief := prior.update(posterior.cavity))
        slope = belief.variance / posterior.cavity.variance
        sites = next_sites(sites, posterior, belief.mean, slope, belief.gain, _DAMPING)._replace(noise=noise)
        sites = tied(sites, posterior.cavity) if together else sites
    means, variances, _, log_odds = (torch.stack(parts) for parts in zip(*last))
    variances = means.var(0, correction=0) + variances.mean(0)
    estimate = posterior_estimate(problem, means.mean(0).where(prior.seen, 0), variances, noise, solved, posterior)
    return GroupPosterior(estimate, variances, log_odds.mean(0), noise / sites.variances)
