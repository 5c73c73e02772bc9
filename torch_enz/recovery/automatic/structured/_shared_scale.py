"""A prior under which the entries of a group share a scale τ, which is 0 for most groups.

    zᵢ ~ N(0, sᵢ·τ),    τ = τₖ with probability πₖ, and otherwise 0,    log sᵢ = c + β·log‖aᵢ‖

The τₖ are evenly spaced in log τ. The evidence of a group's entries adds up, so that weak entries can show together.
π, β and the level c of each right-hand side climb the evidence. At β = 2, entries are alike in the caller's units.

Hernández-Lobato, Hernández-Lobato and Dupont, "Generalized spike-and-slab priors for Bayesian group feature selection
using expectation propagation", 2013.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import floored
from ...core._problem import Problem
from ..gaussian._exact import Cavity
from ..shrunk._empirical_bayes import CALLERS_UNITS
from ._groups import Groups

SCALES = 10  # values of τ above zero; twice as many gave the same errors
_FAINTEST = 0.25  # the least τ, in variances of a typical cavity: a fainter group cannot be told from a zero one
_SMOOTHING = 0.25  # the fraction of π that is spread evenly, since a few groups cannot estimate it
_EXPONENT_STEP = 0.3  # of β, and 1 of c: the sites need some steps to follow


class Belief(NamedTuple):
    """What the cavities and the prior say together. All but the last are (B, n)."""

    mean: Tensor
    variance: Tensor
    gain: Tensor  # the fraction of its cavity that an entry keeps
    log_odds: Tensor  # (P, G): that a group is not zero


class SharedScale:
    def __init__(self, problem: Problem, groups: Groups, nonnegative: bool) -> None:
        self.groups, self.nonnegative, self.seen = groups, nonnegative, problem.unit > 0
        self.half = 1.0 if problem.b.is_complex() else 0.5  # of the real numbers in an entry
        log_norms = -problem.unit.log().where(self.seen, 0)
        centre = log_norms.sum(1, keepdim=True) / self.seen.sum(1, keepdim=True).clamp_min(1)
        self.log_norms = (log_norms - centre).where(self.seen, 0)
        self.level, self.exponent = torch.zeros_like(problem.size), problem.size.new_zeros(groups.problems, 1)
        self.log_weights = torch.full_like(self.exponent, -math.log(SCALES))

    def update(self, cavity: Cavity) -> Belief:
        """The belief under the present prior, which then takes a step up the evidence."""
        groups, relative = self.groups, (self.level + self.exponent * self.log_norms).exp()
        scales = self._scales(cavity, relative)
        # One scale at a time, so that memory stays at a few vectors.
        evidence = torch.stack([groups.total(self._given(scale * relative, cavity)[0]) for scale in scales])
        evidence = evidence + self.log_weights
        log_odds = evidence.logsumexp(0)
        probabilities = evidence.softmax(0) * log_odds.sigmoid()
        mean, mass = torch.zeros_like(cavity.mean), groups.spread((-log_odds).sigmoid())
        variance, gain, score, information = relative.new_zeros(4, *relative.shape)
        for scale, probability in zip(scales, probabilities):
            _, own_mean, own_variance, own_gain = self._given(scale * relative, cavity)
            weight, deviation = groups.spread(probability), own_mean - mean
            # Welford's update: in float32, a difference of squares would lose the variance of a large entry.
            fraction = weight / floored(mass + weight)
            variance += weight * own_variance + mass * fraction * deviation.abs().square()
            mean, mass = mean + fraction * deviation, mass + weight
            gain += weight * own_gain
            score += weight * ((own_mean.abs().square() + own_variance) / floored(scale * relative) - 1)
            information += weight * own_gain.square()
        self._learn(probabilities.sum(2, keepdim=True), score * self.seen, information * self.seen)
        return Belief(mean, variance, gain, log_odds)

    def _scales(self, cavity: Cavity, relative: Tensor) -> Tensor:
        """The τₖ, (K, P, 1): from the faintest that shows up to 1, at which one entry would explain all of b."""
        log_variances = (cavity.variance / relative).log().where(self.seen, 0)
        typical = self.groups.pooled(log_variances) / self.groups.pooled(self.seen).clamp_min(1)
        steps = torch.linspace(1, 0, SCALES, dtype=relative.dtype, device=relative.device)[:, None, None]
        return (steps * (typical + math.log(_FAINTEST))).exp()

    def _given(self, variance: Tensor, cavity: Cavity) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Under one prior variance: the log of the Bayes factor against zero, the mean, the variance and the gain."""
        gain = variance / (variance + cavity.variance)
        mean, spread = gain * cavity.mean, gain * cavity.variance
        evidence = self.half * (
            gain * cavity.mean.abs().square() / cavity.variance - (variance / cavity.variance).log1p()
        )
        if self.nonnegative:  # the Gaussian is cut at zero
            deviation = floored(spread).sqrt()
            t = mean / deviation
            hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-t / math.sqrt(2))
            evidence = evidence + torch.special.log_ndtr(t) + math.log(2)
            mean, spread = (mean + deviation * hazard).clamp_min(0), spread * (1 - hazard * (hazard + t)).clamp(0, 1)
        return evidence * self.seen, mean, spread, gain

    def _learn(self, counts: Tensor, score: Tensor, information: Tensor) -> None:
        """π follows the expected ``counts`` of groups at each τₖ. c and β take a step of Fisher scoring."""
        active = counts.sum(0)
        smoothed = counts.lerp(active / SCALES, _SMOOTHING) + 1 / SCALES
        self.log_weights = (smoothed / (self.groups.count - active + 1)).log()  # the odds against τ = 0
        step = score.sum(1, keepdim=True) / (information.sum(1, keepdim=True) + 1)
        level = self.level + step.clamp(-1, 1)
        self.level = level - self.groups.pooled(level) * (self.groups.problems / len(level))
        weighted = information * self.log_norms
        centred = self.log_norms - self.groups.pooled(weighted) / floored(self.groups.pooled(information))
        gradient = self.groups.pooled(score * centred) + CALLERS_UNITS - self.exponent
        step = gradient / (self.groups.pooled(information * centred.square()) + 1)
        self.exponent = (self.exponent + step.clamp(-_EXPONENT_STEP, _EXPONENT_STEP)).clamp(0, CALLERS_UNITS)
