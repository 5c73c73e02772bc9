"""The prior for `_propagate.py` under which the entries of a group share a scale τ, which is 0 for most groups.

    zᵢ ~ N(0, sᵢ·τ),    τ = τₖ with probability πₖ, and otherwise 0,    log sᵢ = c + β·log‖aᵢ‖

The τₖ are evenly spaced in log τ. The evidence of a group's entries adds up, so that weak entries can show together.
π, β and the level c of each right-hand side climb the evidence. At β = 2, entries are alike in the caller's units.

On coherent columns, propagation from a cold start oscillates. It starts from sparse Bayesian learning, which is steady
but keeps too many groups. There each group has one Gaussian variance γ ← Σ|zᵢ|² / Σdᵢ, where dᵢ is the fraction of
entry i that the data decide.

Hernández-Lobato, Hernández-Lobato and Dupont, "Generalized spike-and-slab priors for Bayesian group feature selection
using expectation propagation", 2013; Wipf and Rao, "An empirical Bayesian strategy for solving the simultaneous sparse
approximation problem", 2007.
"""

import math

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, squared
from ..core._chunks import column_chunks
from ..core._problem import Problem
from ._gaussian import Cavity, Posterior
from ._priors import CALLERS_UNITS
from ._propagate import Belief

_SCALES = 10  # values of τ above zero; twice as many gave the same errors
_FAINTEST = 0.25  # the least τ, in variances of a typical cavity: a fainter group cannot be told from a zero one
_SMOOTHING = 0.25  # the fraction of π that is spread evenly, since a few groups cannot estimate it
_FORGETTING = 0.2  # the weight of the last step in the odds that rank the groups
_EXPONENT_STEP = 0.3  # of β, and 1 of c: the sites need some steps to follow


class Groups:
    """Sums over the entries that share a scale. A group of columns and a row of a jointly sparse x are both such a set.

    The B right-hand sides of a chunk make P independent problems: 1 if they are ``joint``, else B.
    """

    def __init__(self, problem: Problem, labels: Tensor, joint: bool) -> None:
        """``labels`` are integers, (n,) or (1, n). With ``joint`` they may also be (B, n)."""
        self.shape, self.problems = problem.unit.shape, 1 if joint else len(problem.b)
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
        self.level, self.exponent = torch.zeros_like(problem.size), problem.size.new_zeros(groups.problems, 1)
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
