"""The posterior mean of z under a learned prior, by expectation propagation.

The prior is that of `_scale_mixture.py`. It starts as the Lasso's, and the sites start from the elastic net. After each
step its order and its scales move up the evidence. In the *independent* prior that is all. In the *clustered* one an
entry's neighbours predict its variance; and where x has one sign, as an image of densities has, also most of its value.
"""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ...._progress import note_progress
from ...core._problem import Problem
from ...core.fits._estimate import Estimate
from ..gaussian._exact import FINEST_NOISE, Cavity, Posterior, Sites, posterior_estimate
from ..gaussian._propagation import Damping, next_sites
from ..gaussian._solver import posterior_solver
from ._elastic_net import ElasticNet
from ._empirical_bayes import EmpiricalBayes
from ._neighbours import Neighbours
from ._scale_mixture import Moments, tilted_moments
from ._signs import prevailing_sign, with_sign

STEPS, _AVERAGED = 26, 10  # on coherent columns the iterates wander among explanations, and their mean is the better
_WARM_UP = 5  # steps before neighbours are sought; later, the prior has broken clusters into spikes
_DAMPING = Damping(kept=0.5, steepest=0.3)  # less oscillates on coherent columns
_FASTEST_FALL = 0.3  # of σ² in a step, or the prior could not follow
_SPARE_ROWS = 0.01  # this fraction, and at least one, is never fitted: small entries and noise look alike


class Shrunk(NamedTuple):
    estimate: Estimate
    variances: Tensor  # of each entry under the posterior
    alpha: Tensor  # (B, 1)
    ridge: Tensor  # σ² over the variance of each site


def posterior_mean(
    problem: Problem, convex: ElasticNet, noise: Tensor | None, nonnegative: bool, *, clustered: bool
) -> Shrunk:
    """``noise`` is σ², if known."""
    run, neighbours = _Run(problem, convex, noise, nonnegative), None
    for step in range(STEPS):
        note_progress(steps=1)
        if clustered and step == (_WARM_UP // 2 if nonnegative else _WARM_UP):  # a known sign settles it sooner
            neighbours = Neighbours(torch.stack([last.scale_score for last in run.last]).mean(0), problem.unit)
        sites, posterior = run.sites, run.step(neighbours, clustered)
    means, variances = (torch.stack([moments[i] for moments in run.last]) for i in (0, 1))
    variances, noise = means.var(0, correction=0) + variances.mean(0), run.sites.noise
    estimate = posterior_estimate(problem, means.mean(0), variances, noise, sites, posterior)
    return Shrunk(estimate, variances, run.bayes.alpha, torch.stack([*run.log_ridges]).mean(0).exp())


class _Run:
    def __init__(self, problem: Problem, convex: ElasticNet, noise: Tensor | None, nonnegative: bool) -> None:
        self.problem, self.known_noise, self.nonnegative = problem, noise, nonnegative
        self.bayes, start = EmpiricalBayes(problem, convex.in_callers_units), convex.start
        self.solve = posterior_solver(problem)
        self.centre = torch.zeros_like(start)  # of the prior
        self.sign = torch.full_like(problem.size, nonnegative)
        first = (problem.squared_residual(start) / problem.rows).clamp_min(FINEST_NOISE / problem.rows)
        self.sites = Sites(start.abs().square() + first, self.centre, first)
        self.last: deque[Moments] = deque(maxlen=_AVERAGED)
        self.log_ridges: deque[Tensor] = deque(maxlen=_AVERAGED)

    def step(self, neighbours: Neighbours | None, clustered: bool) -> Posterior:
        posterior = self.solve(self.problem, self.sites)
        cavity = posterior.cavity
        if neighbours:
            self._consult(neighbours, posterior, self.last[-1])
        offset = cavity.mean - self.centre
        moments = tilted_moments(self.bayes.prior(), Cavity(offset, cavity.variance))
        # Clusters are lost if the order drifts to spikes, as it would before they are found, or for an x of one sign.
        self.bayes.learn(moments, posterior.determined, self.sign == 0 if neighbours else not clustered)
        gain = (moments.mean / offset).abs().nan_to_num().clamp_max(1)
        moments = with_sign(moments._replace(mean=moments.mean + self.centre), cavity, self.sign, self.nonnegative)
        sites = next_sites(self.sites, posterior, moments.mean, moments.variance / cavity.variance, gain, _DAMPING)
        self.sites = sites._replace(noise=self._bounded(sites.noise, posterior.freedom))
        self.last.append(moments)
        self.log_ridges.append((self.sites.noise / self.sites.variances).log())
        return posterior

    def _consult(self, neighbours: Neighbours, posterior: Posterior, last: Moments) -> None:
        """Set the prior's centre and level from the neighbours."""
        cavity = posterior.cavity
        if not self.nonnegative:
            self.sign = prevailing_sign(last.mean, cavity)
        variance = cavity.variance + self.bayes.prior().scale + (last.mean - self.centre).abs().square()
        self.centre = neighbours.predict(last.mean, cavity.mean, variance) * self.sign.abs()
        power = (last.mean - self.centre).abs().square() + last.variance
        self.bayes.set_neighbours(neighbours.level(power.log() - self.bayes.trend()), posterior.determined)

    def _bounded(self, noise: Tensor, freedom: Tensor) -> Tensor:
        """The next σ², from the one that the evidence asks for."""
        rows, now = self.problem.rows, self.sites.noise
        spared = now * max(1, _SPARE_ROWS * rows) / freedom
        noise = noise + spared if self.known_noise is None else spared.maximum(self.known_noise)
        return noise.clamp(_FASTEST_FALL * now, now / _FASTEST_FALL**2).clamp_min(FINEST_NOISE / rows)
