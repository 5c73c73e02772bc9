"""Expectation propagation, for any prior that it is handed.

The posterior under Gaussian sites gives each entry a cavity N(r, e). The prior turns that into a mean μ(r), with the
slope ρ = dμ/dr. The new site makes the ridge reproduce both:

    q = e·ρ / (1 − ρ),    c = (μ − ρ·r) / (1 − ρ)

The noise level takes one step of MacKay's fixed-point iteration up the evidence: σ² ← σ²·misfit / freedom.

Minka, "Expectation propagation for approximate Bayesian inference", 2001; MacKay, "Bayesian interpolation", 1992.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._utils._progress import note_progress
from ...measures._magnitudes import squared
from ..core._problem import Problem
from ..core.fits._error import Estimate
from ._gaussian import MatrixRidge, Posterior, SampledRidge, Sites, with_tied_variances

_FIRST_NOISE = 0.1  # of ‖b‖²
_FINEST_NOISE = 1e-10  # of ‖b‖², which keeps the Cholesky factor finite
_ROUNDING = 6  # machine epsilons of the Gram matrix: the least noise that Cholesky can carry
_WIDEST = 10.0  # of a site, in ‖b‖²: as good as free, and small enough for Cholesky
_STEEPEST = 0.5  # ρ of an entry that may or may not be zero, which could exceed 1 and give a negative q
_CERTAIN = 0.01  # 1 − ρ, below which a site needs no centre, and the formula for it is 0 / 0


class Belief(NamedTuple):
    """What a cavity and the prior say of each entry together. All are (B, n)."""

    mean: Tensor  # μ
    slope: Tensor  # ρ, which is also the variance over that of the cavity
    gain: Tensor  # the fraction of its cavity that the entry keeps


class Schedule(NamedTuple):
    steps: int
    averaged: int  # on coherent columns the last iterates wander among explanations, and their mean is the better
    kept: float  # the fraction of the old sites that stays in a step
    fastest_fall: float  # of σ² in a step, or the prior could not follow
    spare: float  # this fraction of the rows is never fitted, since small entries and noise look alike


class Prior(Protocol):
    nonnegative: bool

    def believe(self, posterior: Posterior) -> Belief:
        """A prior with parameters also learns them here."""


class Propagated(NamedTuple):
    estimate: Estimate
    variances: Tensor  # of each entry
    sites: Sites


def first_sites(problem: Problem, variances: Tensor | None = None) -> Sites:
    """By default the entries are alike, and expected to explain b."""
    variances = torch.full_like(problem.unit, 1 / problem.A.shape[1]) if variances is None else variances
    return Sites(variances, problem.b.new_zeros(variances.shape), _FIRST_NOISE / problem.measurements())


def propagate(
    problem: Problem, prior: Prior, sites: Sites, schedule: Schedule, least_noise: Tensor, tied: bool = False
) -> Propagated:
    """The posterior mean. ``tied`` is that of :class:`MatrixRidge`. With a matrix there is no host synchronisation."""
    ridge = MatrixRidge(problem, tied) if problem.factored else SampledRidge(problem)
    rows = problem.measurements()
    least_noise = least_noise.clamp_min(_FINEST_NOISE / problem.rows)
    rounding = _ROUNDING * torch.finfo(rows.dtype).eps / problem.A.shape[0] ** 0.5 * problem.factored
    mean = torch.zeros_like(sites.centres)
    variances = torch.zeros_like(sites.variances)
    total = torch.zeros_like(rows)

    def step(sites: Sites, count: int) -> tuple[Sites, Tensor]:
        """The next sites, and the freedom. ``count`` is the place of this step among those that are averaged."""
        posterior = ridge(sites)
        belief = prior.believe(posterior)
        if count > 0:  # the mean and the variance of the mixture of those steps
            deviation = posterior.mean - mean
            mean.add_(deviation / count)
            variances.lerp_(belief.slope * posterior.cavity.variance + squared(deviation) * (1 - 1 / count), 1 / count)
        freedom = posterior.freedom
        if problem.masked is not None:
            freedom = (freedom - problem.masked).maximum(freedom / problem.rows)
        change = (posterior.misfit + max(1, schedule.spare * problem.rows)) / freedom
        noise = sites.noise * change.clamp_(schedule.fastest_fall, schedule.fastest_fall**-2)
        sites = Sites(*matching_sites(posterior, belief, schedule.kept), noise)
        noise.clamp_min_((sites.variances.sum(1, keepdim=True).clamp_min_(1) * rounding).maximum(least_noise))
        if count == schedule.averaged:
            # At an exact fixed point the two variances agree. Estimated cavities can make the first far too small.
            total.copy_(problem.total_variance(variances).maximum(problem.total_variance(posterior.variances)))
        return with_tied_variances(sites, posterior.cavity) if tied else sites, freedom

    for count in range(schedule.averaged - schedule.steps + 1, schedule.averaged + 1):
        note_progress(steps=1)
        sites, freedom = step(sites, count)
    mean = (mean.clamp_min(0) if prior.nonnegative else mean).where(problem.unit > 0, 0)
    predicted = sites.noise * rows / freedom  # generalised cross-validation
    return Propagated(Estimate(mean, total, sites.noise, predicted), variances, sites)


def matching_sites(posterior: Posterior, belief: Belief, kept: float) -> tuple[Tensor, Tensor]:
    """q and c, of which the fraction ``kept`` is that of the old sites."""
    value, error = posterior.cavity
    eps = torch.finfo(error.dtype).eps
    slope = belief.slope.minimum(belief.gain.mul(1 - _STEEPEST).add_(_STEEPEST))
    slope.lerp_(posterior.determined, kept).clamp_(eps**2, 1 - 8 * eps)
    rest = 1 - slope
    centres = belief.mean.lerp(posterior.mean, kept).addcmul_(slope, value, value=-1).div_(rest)
    return (error * slope).div_(rest).clamp_max_(_WIDEST), centres.masked_fill_(rest < _CERTAIN, 0)
