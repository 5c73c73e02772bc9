"""Shrunk estimates: the posterior mean of z under a learned prior, by expectation propagation.

Each step solves the ridge of the Gaussian sites, and multiplies every entry's cavity N(r, e) by its true prior. That
gives a mean and a variance v. The new site makes the ridge reproduce that mean, with the slope v / e in r.

The noise level and the prior then move a step up the evidence. There are two priors. In the *independent* one the
Rényi order is learned. In the *clustered* one an entry's neighbours predict its variance; and where x has one sign,
as an image of densities has, also most of its value.

Minka, "Expectation propagation for approximate Bayesian inference", 2001.
"""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ..core._problem import Problem
from ._empirical_bayes import EmpiricalBayes
from ._gaussian import Cavity, Sites, exact_posterior, matching_sites
from ._neighbours import Neighbours
from ._sampled_gaussian import SampledPosterior
from ._scale_mixture import Moments, tilted_moments
from ._signed_ridge import averaged_with_ridge
from ._signs import prevailing_sign, with_sign

STEPS, _AVERAGED = 26, 10  # on coherent columns the iterates wander among explanations, and their mean is the better
_WARM_UP = 7  # steps before neighbours are sought
_GLANCE = 1  # the independent prior looks for them sooner, before it breaks clusters into spikes
# The first α and β₁ of each prior. From β₁ = 0 every column is seen enough to speak for itself. Neighbours explain
# much of the tails, so beside them α starts mild. It stays so for an x of one sign, where it would drift to spikes.
_INDEPENDENT, _CLUSTERED = (2 / 3, 0.0), (1.5, 1.5)
_SLACK = 0.1  # of the noise's energy: how far the estimate's prediction may be from the ridge's
_DAMPING = 0.5  # less oscillates on coherent columns
_STEEPEST = 0.3  # the slope of an entry in doubt, which would otherwise exceed 1 and give a negative q
_FIRST_NOISE = 0.1  # the share of ‖b‖² that is taken for noise at first
_NOISE_STEP = (0.3, 10.0)  # σ² falls no faster than the prior can follow
_FINEST_NOISE = 1e-10  # of ‖b‖²
_SPARE_ROWS = 0.01  # this share, and at least one, is never fitted: small entries and noise look alike


class Shrunk(NamedTuple):
    z: Tensor
    variance: Tensor  # of each entry under the posterior
    alpha: Tensor  # (B, 1), as the rest
    noise: Tensor  # σ²
    predicted_error: Tensor  # the variance of a new measurement, by generalised cross-validation
    degrees: Tensor  # of freedom
    ridge: Tensor  # σ² over the variance of each site
    clustered: Tensor  # whether large entries were seen to come together


def independent_estimate(problem: Problem, noise: Tensor | None, nonnegative: bool) -> Shrunk:
    """``noise`` is σ², if known."""
    run = _Propagation(problem, EmpiricalBayes(problem, *_INDEPENDENT), noise, nonnegative)
    for step in range(STEPS):
        run.step()
        if step == _GLANCE:
            clustered = Neighbours(run.last[-1].scale_score, problem.unit).found
    return run.estimate(clustered)


def clustered_estimate(problem: Problem, noise: Tensor | None, nonnegative: bool) -> Shrunk:
    run = _Propagation(problem, EmpiricalBayes(problem, *_CLUSTERED), noise, nonnegative)
    for _ in range(_WARM_UP):
        run.step(learn_order=False)
    neighbours = Neighbours(torch.stack([last.scale_score for last in run.last]).mean(0), problem.unit)
    for _ in range(STEPS - _WARM_UP):
        run.step(neighbours)
    found = run.estimate(neighbours.found)
    return found._replace(z=averaged_with_ridge(problem, found.z, run.sign, found.noise))


class _Propagation:
    def __init__(self, problem: Problem, bayes: EmpiricalBayes, noise: Tensor | None, nonnegative: bool) -> None:
        self.problem, self.bayes, self.known_noise, self.nonnegative = problem, bayes, noise, nonnegative
        self.solve = exact_posterior if problem.factored else SampledPosterior(problem)
        self.centre = problem.b.new_zeros(problem.unit.shape)  # of the prior
        self.sign = torch.full_like(problem.size, nonnegative)
        self.sites = Sites(bayes.prior().scale, self.centre, torch.full_like(problem.size, _FIRST_NOISE / problem.rows))
        self.last: deque[Moments] = deque(maxlen=_AVERAGED)
        self.ridge_means: deque[Tensor] = deque(maxlen=_AVERAGED)

    def step(self, neighbours: Neighbours | None = None, *, learn_order: bool = True) -> None:
        self.posterior = posterior = self.solve(self.problem, self.sites)
        cavity = posterior.cavity
        if neighbours:
            self._consult(neighbours, self.last[-1])
        offset = cavity.mean - self.centre
        moments = tilted_moments(self.bayes.prior(), Cavity(offset, cavity.variance))
        self.bayes.learn(moments, posterior.determined, self.sign == 0 if neighbours else learn_order)
        gain = (moments.mean / offset).abs().nan_to_num().clamp_max(1)
        moments = moments._replace(mean=moments.mean + self.centre)
        if neighbours or self.nonnegative:
            moments = with_sign(moments, cavity, self.sign, strict=self.nonnegative)
        slope = torch.minimum(moments.variance / cavity.variance, _STEEPEST + (1 - _STEEPEST) * gain)
        self.sites = Sites(*matching_sites(posterior, moments.mean, slope, _DAMPING), self._next_noise())
        self.last.append(moments)
        self.ridge_means.append(posterior.mean)

    def estimate(self, clustered: Tensor) -> Shrunk:
        means, variances = (torch.stack([moments[i] for moments in self.last]) for i in (0, 1))
        rows, noise, freedom = self.problem.rows, self.sites.noise, self.posterior.freedom
        predicted = noise * self.posterior.misfit * rows / freedom.square()
        variance = means.var(0, correction=0) + variances.mean(0)
        # The two means agree at a fixed point. Short of it, collinear columns can leave only the ridge's fitting b.
        z, ridge = means.mean(0), torch.stack([*self.ridge_means]).mean(0)
        trust = (_SLACK * rows * noise / floored(energy(self.problem.A(z - ridge)))).sqrt().clamp_max(1)
        z = z.where(self.sign != 0, ridge + trust * (z - ridge))
        return Shrunk(
            z, variance, self.bayes.alpha, noise, predicted, rows - freedom, noise / self.sites.variances, clustered
        )

    def _consult(self, neighbours: Neighbours, last: Moments) -> None:
        """Set the prior's centre and level from the neighbours."""
        cavity = self.posterior.cavity
        if not self.nonnegative:
            self.sign = prevailing_sign(last.mean, cavity)
        doubt = cavity.variance + self.bayes.prior().scale + (last.mean - self.centre).abs().square()
        self.centre = neighbours.predict(last.mean, cavity.mean, doubt) * self.sign.abs()
        power = (last.mean - self.centre).abs().square() + last.variance
        self.bayes.set_neighbours(neighbours.level(power.log() - self.bayes.trend()), self.posterior.determined)

    def _next_noise(self) -> Tensor:
        rows, now, freedom = self.problem.rows, self.sites.noise, self.posterior.freedom
        spare = max(1, _SPARE_ROWS * rows)
        if self.known_noise is None:
            change = (self.posterior.misfit + spare) / freedom
        else:
            change = torch.maximum(self.known_noise / now, spare / freedom)
        return (now * change.clamp(*_NOISE_STEP)).clamp_min(_FINEST_NOISE / rows)
