"""The priors of single entries, for `_propagate.py`.

*Spike and slab* ranks the columns. An entry whose cavity lies t standard errors from zero is kept with

    log odds = t²/2 − cost·(1 + t²)^(α/2),    α = 0.15:

dropping it costs the misfit, and keeping it the Rényi penalty |z|^α. Hard choices would freeze the first mistakes.

The *scale mixture* gives the shrunk answers. It is a Gaussian whose variance is itself random:

    zᵢ ~ N(0, τᵢ),    τᵢ = sᵢ · E^ω / Γ(1 + ω),    E ~ Exponential(1),    ω = 2/α − 1
    log sᵢ = β₀ + β₁·log‖aᵢ‖ + β₂·log(1 + i) + β₃·log(1 + radiusᵢ) + β₄·(the level of i's neighbours)

Its tails fall as exp(−|z|^α), so its penalty is the sum Σ|zᵢ|^α inside the Rényi entropy of order α: a ridge at α = 2,
the Lasso's Laplace prior at α = 1, and close to counting as α → 0. With probability 1/n an entry comes from a slab as
wide as b instead, so that one huge entry, such as an image's mean, does not set the order for all. β₁ = 2 says that
entries are alike in the caller's units, and 0 that they are alike once the columns have norm 1. β₂ and β₃ let the
variance fall along a spectrum, or from the corner of a square one. β and ω climb the evidence by Fisher scoring, with
the outer product of the scores as the information.

In its *clustered* form, an entry's neighbours predict its variance; and where x has one sign, also most of its value.
In real signals large entries come together: along a spectrum, in the next row of an image, in a sibling band of
wavelets. Whatever the layout, that shows as an autocorrelation at some lags of the flat index. An entry's neighbours
are the entries at the strongest such lags, and never the entry itself.

In tomography and deconvolution, knowing the sign does more than sparsity does. The Lasso gets that by accident, since
such an A measures Σxᵢ, and ‖x‖₁ exceeds it only by the negative entries.

Braunstein, Muntoni, Pagnani and Pieropan, "Compressed sensing reconstruction using expectation propagation", 2020;
Andrews and Mallows, "Scale mixtures of normal distributions", 1974; Berndt, Hall, Hall and Hausman, "Estimation and
inference in nonlinear structural models", 1974.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._numerics import table_like
from ...measures._magnitudes import energy, floored, squared
from ..core._chunks import column_chunks
from ..core._iteration import take
from ..core._problem import Problem
from ._gaussian import Cavity, Posterior
from ._propagate import Belief

_LAGS = 8  # in each direction: an image's 3 × 3 neighbourhood and part of the next ring
_SURPRISE = 2.0  # nats that lag 1 must show; lag l, one of many, must show log l more
_SMOOTHEST = 0.85  # the fraction of its neighbours' mean that an entry is expected to repeat; more would blur edges
_LOWEST_LEVEL = 1e-6  # of the mean magnitude, so that a region of zeros can come back
_ONE_SIDED = 0.8  # the mean sign, weighted by energy, from which a sign prevails
_ALIKE = 0.12  # the largest entries, this fraction, weigh alike: an image's coarse wavelets must not decide for all
_PROOF = 4.0  # standard errors, at which an entry keeps its own sign
_RARE = 0.02  # no sign prevails if more of the proven entries than this have the other
_ORDER = 0.15  # near counting, yet a large entry costs a little more than a small one
_COST = 3.7  # of an entry of one standard error, in nats, at n = 8m
_WEAKEST = 0.1  # the prior variance of a kept entry, beyond t² itself: it keeps the shrinkage smooth at zero

CALLERS_UNITS = 2.0  # β₁ unless the data object, so that a column that A barely sees gets no large entry
_NODES, _REACH = 16, 3.4  # the quadrature is even in √E, up to a value that one entry in 100,000 exceeds
WARM_UP = 5  # steps before neighbours are sought; later, the prior has broken clusters into spikes
_NEIGHBOURS_SAY = 0.85  # the largest β₄: at 1, neighbours can talk each other up without limit
_TAIL_STEP = 0.3  # in log ω, and 1 in log s: the sites need some steps to follow
_DAMPING = 0.1  # of the information, for a b that says nothing
_LOG_SCALES = (-60.0, 20.0)  # within float32
_PINNED = 1e-3  # what is left of the variance of an entry that is held at zero


class Neighbours:
    def __init__(self, scores: Tensor, unit: Tensor) -> None:
        """``scores`` (B, n) say how much larger each entry looks than its prior expects."""
        n = scores.shape[1]
        activity = scores.clamp_max(1)
        activity = activity - activity.mean(1, keepdim=True)
        spectrum = torch.fft.rfft(activity, 2 * n)
        covariance = torch.fft.irfft(spectrum.abs().square())[:, : n // 2 + 1]
        total = floored(covariance[:, :1])
        lags = torch.arange(1, n // 2 + 1, device=scores.device)
        # Bernstein's bound on a chance correlation, whose second term is for a few large entries that coincide.
        surprise = lags.log() + _SURPRISE
        chance = (2 * surprise / n).sqrt() + surprise / 2 * activity.square().amax(1, keepdim=True) / total
        excess, lags = (covariance[:, 1:] / total - chance).topk(min(_LAGS, n // 2))
        strength = excess.clamp_min(0).square().repeat(1, 2)[..., None]
        places = torch.arange(n, device=lags.device) + torch.cat([lags + 1, -lags - 1], 1)[..., None]
        self.places = places.clamp(0, n - 1)
        weights = strength * (places == self.places) * self._gather(unit > 0)
        self.weights = weights.div_(floored(weights.sum(1, keepdim=True)))
        self.found = strength.sum(1) > 0
        self.unit = unit / floored(unit.amax(1, keepdim=True))

    def predict(self, z: Tensor, observed: Tensor, variances: Tensor) -> Tensor:
        """The neighbours' mean of x, times the factor that best fits ``observed`` with these ``variances``."""
        around = torch.where(self.unit > 0, self._mean(z * self.unit) / self.unit, 0)
        agreement, size = (
            (around.conj() * other / variances).real.sum(1, keepdim=True) for other in (observed, around)
        )
        return around * (agreement / floored(size)).clamp(0, _SMOOTHEST)

    def level(self, log_power: Tensor) -> Tensor:
        """The neighbours' log power, from their mean magnitude, which one large entry sways less."""
        magnitudes = (log_power / 2).exp()
        return 2 * floored(self._mean(magnitudes) + _LOWEST_LEVEL * magnitudes.mean(1, keepdim=True)).log() * self.found

    def _mean(self, values: Tensor) -> Tensor:
        return self._gather(values).mul_(self.weights).sum(1)

    def _gather(self, values: Tensor) -> Tensor:
        return values.gather(1, self.places.flatten(1)).view(self.places.shape)


def prevailing_sign(z: Tensor, cavity: Cavity) -> Tensor:
    """1, −1 or 0 for each problem, as (B, 1)."""
    if z.is_complex():
        return torch.zeros_like(cavity.variance[:, :1])
    ceiling = z.abs().topk(math.ceil(_ALIKE * z.shape[1])).values[:, -1:]
    z = z.clamp(-ceiling, ceiling)
    proven = _proven(cavity)
    balance = (z * z.abs()).sum(1, keepdim=True) / floored(energy(z))
    rare = (proven & (z * balance < 0)).sum(1, keepdim=True) <= _RARE * proven.sum(1, keepdim=True)
    return balance.sign() * (rare & (balance.abs() > _ONE_SIDED))


def of_the_other_sign(z: Tensor, cavity: Cavity, sign: Tensor) -> Tensor:
    """The entries to hold at zero: those against the prevailing ``sign`` that do not prove it."""
    return (z.real * sign < 0) & ~_proven(cavity)


def _proven(cavity: Cavity) -> Tensor:
    return squared(cavity.mean) > _PROOF**2 * cavity.variance


class SpikeAndSlab:
    def __init__(self, problem: Problem, nonnegative: bool) -> None:
        self.parts = 2 if problem.b.is_complex() else 1
        self.nonnegative = nonnegative
        self.cost = _COST + math.log(max(problem.A.shape[1] / problem.rows, 1) / 8 * self.parts)

    def believe(self, posterior: Posterior) -> Belief:
        value, error = posterior.cavity
        t2 = squared(value.clamp_min(0) if self.nonnegative else value).div_(error)
        keep = t2.log1p().mul_(_ORDER / 2).exp_().mul_(-self.cost).add_(t2, alpha=self.parts / 2).sigmoid_()
        shrinkage = (t2 + _WEAKEST).div_(t2 + 2 * _WEAKEST)
        gain = keep.mul_(shrinkage)
        return Belief(gain * value, gain.addcmul(t2.mul_(gain), shrinkage.sub_(gain)), gain)


class Moments(NamedTuple):
    """Of each entry under cavity × prior. The scores are derivatives of the cavity's log likelihood. All (B, n)."""

    gain: Tensor
    variance: Tensor
    scale_score: Tensor  # in log s
    tail_score: Tensor  # in log ω


def tilted_moments(scale: Tensor, tail: Tensor, slab: Tensor, cavity: Cavity) -> Moments:
    """Under the scale mixture with s and the slab's variance (B, n), and ω (B, 1)."""
    n = scale.shape[1]
    edges = torch.linspace(0, _REACH, _NODES + 1, dtype=scale.dtype, device=scale.device)[:, None]
    masses = torch.cat([-(-edges.square()).exp().diff(dim=0), edges.new_full((1, 1), 1 / n)]).log()
    log_nodes = 2 * ((edges[1:] + edges[:-1]) / 2).log()
    tail = tail[:, None]
    factors = (tail * log_nodes - (1 + tail).lgamma()).exp()
    slopes = tail * (log_nodes - (1 + tail).digamma())
    half = 1.0 if cavity.mean.is_complex() else 0.5  # of the real numbers in an entry

    def moments(scale: Tensor, slab: Tensor, power: Tensor, error: Tensor) -> Moments:
        variances = torch.cat([factors * scale, slab], 1)
        total = variances + error
        rest = error / total
        surprise = power / total
        gain = variances.div_(total)
        weights = masses.sub(total.log_().add_(surprise), alpha=half).softmax(1)
        gain *= weights
        rest -= (weights * rest).sum(1, keepdim=True)  # varies as the gain does, and does not round to 1
        score = (gain * surprise.sub_(1))[:, :_NODES] * half
        kept = gain.sum(1)
        spread = rest.square_().mul_(weights).sum(1)
        return Moments(kept, kept * error[:, 0] + spread * power[:, 0], score.sum(1), (score * slopes).sum(1))

    whole = (part[:, None] for part in (scale, slab, squared(cavity.mean), cavity.variance))
    chunks = (moments(*chunk) for chunk in column_chunks(8 * _NODES, *whole))
    return Moments._make(torch.cat(parts, 1) for parts in zip(*chunks))


class ScaleMixture:
    """The parameters are (β, log ω). All but β₀ have a standard normal prior around ``usual``."""

    def __init__(self, problem: Problem, support: Tensor, nonnegative: bool) -> None:
        """The ``support`` (B, n) of a sparse fit decides whether β₁ starts at 0 or at 2."""
        unit = problem.unit
        n = unit.shape[1]
        self.unit = unit
        self.nonnegative = nonnegative
        log_norms = -unit.where(unit > 0, unit.masked_fill(unit == 0, math.inf).amin(1, keepdim=True)).log()
        self.weakness = (log_norms - log_norms.amax(1, keepdim=True)).nan_to_num()
        side = math.isqrt(n)
        index = torch.arange(n, dtype=unit.dtype, device=unit.device)
        radius = torch.hypot(index // side, index % side) * (side * side == n)
        trends = torch.stack([self.weakness, index.log1p().expand_as(unit), radius.log1p().expand_as(unit)], -1)
        trends = trends - trends.mean(1, keepdim=True)
        self.covariates = torch.cat([torch.ones_like(unit)[..., None], trends, torch.zeros_like(unit)[..., None]], -1)

        self.usual = table_like((0, CALLERS_UNITS, 0, 0, 0, 0), unit)[None]
        self.firmness = table_like((0, 1, 1, 1, 1, 1), unit)[None]
        self.parameters = self.usual.repeat(len(unit), 1)
        # In the caller's units, the entries that stand out would be those of the strong columns.
        strong = _weighted_mean(trends[..., 0], (CALLERS_UNITS * self.weakness).softmax(1))
        self.parameters[:, 1:2] *= (_weighted_mean(trends[..., 0], 1.0 * support) >= strong / 2) | ~support.any(1, True)
        self.parameters[:, 0] = -(self.parameters[:, 1:2] * trends[..., 0]).logsumexp(1)  # the prior expects ‖b‖ = 1

        self.sign = torch.full_like(problem.size, nonnegative)
        self.centre = problem.b.new_zeros(unit.shape)
        self.last = Cavity(self.centre, unit)  # the mean and the variance that were last believed
        self.cavity = self.last
        self.scores: list[Tensor] = []  # in log s, at each step of the warm-up
        self.clustered = torch.zeros_like(problem.size, dtype=torch.bool)
        self.neighbours: Neighbours | None = None

    @property
    def alpha(self) -> Tensor:
        return 2 / (1 + self.parameters[:, -1:].exp())

    def fork(self) -> Tensor:
        """Append a clustered copy of each problem that has neighbours or a sign, and return the source of each row."""
        scores = torch.stack(self.scores).mean(0)
        count = len(scores)
        signed = self.nonnegative or prevailing_sign(self.last.mean, self.cavity) != 0
        found = (Neighbours(scores, self.unit).found | signed).nonzero()[:, 0]
        source = torch.cat([torch.arange(count, device=found.device), found])
        if len(found):
            vars(self).update(take(vars(self), source, count))
            self.clustered[count:] = True
            self.neighbours = Neighbours(scores[source] * self.clustered, self.unit)
        return source

    def believe(self, posterior: Posterior) -> Belief:
        cavity = self.cavity = posterior.cavity
        if self.neighbours:
            self._consult(self.neighbours, posterior)
        offset = Cavity(cavity.mean - self.centre, cavity.variance)
        slab = (self.parameters[:, 1:2].clamp_min(0) * self.weakness).exp()
        moments = tilted_moments(self.scale(), self.parameters[:, -1:].exp(), slab, offset)
        if len(self.scores) < WARM_UP:
            self.scores.append(moments.scale_score)
        # For an x of one sign the order would drift to spikes, and the clusters be lost.
        self._learn(moments, posterior.determined, ~(self.clustered & (self.sign != 0)))
        mean = self.centre + moments.gain * offset.mean
        held = mean < 0 if self.nonnegative else of_the_other_sign(mean, cavity, self.sign)
        self.last = Cavity(mean.masked_fill(held, 0), torch.where(held, _PINNED * moments.variance, moments.variance))
        return Belief(self.last.mean, self.last.variance / cavity.variance, moments.gain)

    def _consult(self, neighbours: Neighbours, posterior: Posterior) -> None:
        """Set the prior's centre and level from what was last believed of the neighbours."""
        cavity = posterior.cavity
        mean, last_variance = self.last
        if not self.nonnegative:
            self.sign = prevailing_sign(mean, cavity) * self.clustered
        variance = cavity.variance + self.scale() + squared(mean - self.centre)
        self.centre = neighbours.predict(mean, cavity.mean, variance) * self.sign.abs()
        power = squared(mean - self.centre) + last_variance
        level = neighbours.level(power.log() - self._linear(self.parameters, 4))
        self.covariates[..., -1] = level - _weighted_mean(level, posterior.determined)

    def _learn(self, moments: Moments, determined: Tensor, learns_order: Tensor) -> None:
        tail_score = moments.tail_score * learns_order
        scores = torch.cat([self.covariates * moments.scale_score[..., None], tail_score[..., None]], -1)
        tempered = scores / moments.scale_score.abs().clamp_min(1).sqrt()[..., None]  # or an outlier would stall it
        # The cavities widen with the prior, which the scores do not know. For a ridge this factor makes up for it.
        coupling = determined.sum(1, keepdim=True) / floored(energy(determined))
        information = tempered.mT @ tempered * coupling[..., None] + (self.firmness + _DAMPING).diag_embed()
        step = torch.linalg.solve_ex(information, scores.sum(1) - self.firmness * (self.parameters - self.usual))[0]
        step /= _weighted_mean(self._linear(step, 5).square(), determined).sqrt().clamp_min(1)
        step[:, -1].clamp_(-_TAIL_STEP, _TAIL_STEP)
        self.parameters += step
        self.parameters[:, -2].clamp_(0, _NEIGHBOURS_SAY)
        self.parameters[:, -1].clamp_(max=math.log(2 / _ORDER - 1))  # for heavier tails the quadrature is too coarse

    def scale(self) -> Tensor:
        return self._linear(self.parameters, 5).clamp(*_LOG_SCALES).exp()

    def _linear(self, parameters: Tensor, terms: int) -> Tensor:
        return (self.covariates[..., :terms] @ parameters[:, :terms, None])[..., 0]


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(1, keepdim=True) / floored(weights.sum(1, keepdim=True))
