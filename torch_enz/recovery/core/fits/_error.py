"""The error to expect of a least-squares fit on a support. It has three parts, in which entry i has the standard error
sᵢ and lies tᵢ of those from zero, and T = 2·log n is the t² that chance reaches among n columns.

- Noise: Σ sᵢ².
- Entries in the wrong column. With the most coherent other column fitted too, that column would win with probability
  about 2Φ(−tᵢ/2), at a cost of twice the entry's energy. Under a kernel, this is the Cramér–Rao bound on a position.
- Entries that were missed: Σ sᵢ²·T·min(1, T/tᵢ²). Entries just above the threshold suggest as many just below it.

A fit is unambiguous if what another estimate could save of the last two is less than the first; unless its support
has a pattern, from which a prior could learn.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...._inverse._trace import random_signs, trace_estimate
from ....measures._magnitudes import floored, inner, squared
from .._iteration import attainable
from .._problem import Problem
from .._ridge import solve_ridge, whitened
from ._description_length import count_of

UNTRUSTED = 1 / 3  # the expected error, over ‖x‖, from which an answer is flagged
_CLOSE = 0.7  # the coherence from which a second column is fitted; below it, the angle between the two says enough
_RECOVERABLE = 1 / 3  # of the missed entries' energy: the rest is lost in the noise for any estimate
_PATTERN = 2.5  # standard errors, which about one random support in fifty exceeds
_SAMPLED = 4  # columns of an operator whose coherence stands for the others', and probes of its support


class Estimate(NamedTuple):
    """z is (B, n), and the others (B, 1)."""

    z: Tensor
    variance: Tensor  # the squared error that the method expects of itself, in the units of `Problem.squared_norm`
    noise: Tensor  # σ²
    prediction_error: Tensor  # the variance of a new measurement around Az

    def relative_error(self, problem: Problem) -> Tensor:
        return relative_error(problem.squared_norm(self.z), self.variance)


def relative_error(squared_norm: Tensor, variance: Tensor) -> Tensor:
    """The expected ‖x̂ − x‖ / ‖x‖, where ‖x‖² is about ‖x̂‖² plus the variance."""
    return (1 + squared_norm / variance).rsqrt().nan_to_num(1)


class SparseFit(NamedTuple):
    estimate: Estimate
    clear: Tensor  # (B, 1): another estimate could save little, of missed and of misplaced entries
    ambiguous: Tensor


def assess(problem: Problem, z: Tensor, noise: Tensor, known: Tensor | None = None) -> SparseFit:
    """For fits z (B, n) that imply the noise variance (B, 1). ``known`` are their precisions, or NaN."""
    support = z != 0
    count = count_of(z)
    m = problem.rows
    chance = 2 * math.log(z.shape[1] + 1)
    precisions = exact_precisions(problem, z) if problem.factored else _sampled_precisions(problem, z)
    if known is not None:
        precisions = precisions.where(known.isnan(), known)
    # The sums run over the support, which is a small part of z.
    power, places = squared(z).topk(max(int(count.max()), 1), sorted=False)
    alone, contested = floored(precisions.expand(2, *z.shape).gather(2, places.expand(2, -1, -1)).nan_to_num())
    weights = problem.norm_weights()
    of_the_support = weights.gather(1, places) * (power > 0)
    variances = (noise / alone).where(power > 0, 0)
    marginal = (chance * variances / floored(power)).clamp_max(1)
    misplaced = 2 * power * (power * contested / noise / 8).sqrt().erfc()
    from_noise, from_places, from_missed, orthogonal = (
        inner(part, of_the_support) for part in (variances, misplaced, chance * marginal * variances, noise)
    )
    degrees = count + chance / 2 * marginal.sum(1, keepdim=True)  # an entry picked from n also fits the noise
    predicted = noise * m * (m - count).clamp_min(1) / (m - degrees).clamp_min(1).square()
    variance = (from_noise + from_places + from_missed).where(count > 0, weights.sum(1, keepdim=True) / m)
    estimate = Estimate(z, variance, noise, predicted)
    recoverable = _RECOVERABLE * from_missed
    clear = recoverable + from_places < orthogonal
    # Scarce measurements inflate the noise by up to 2. More than that comes of alike columns, and excuses nothing.
    nearly_clear = recoverable + from_places < from_noise.minimum(2 * orthogonal)
    random = _pattern(support) < _PATTERN
    trusted = estimate.relative_error(problem) < UNTRUSTED
    return SparseFit(estimate, clear, ~(nearly_clear & random & trusted))


def exact_precisions(problem: Problem, z: Tensor) -> Tensor:
    """σ²/sᵢ², (2, B, n): on the support alone, and with the most coherent columns beside it."""
    count = max(int(z.count_nonzero(1).max()), 1)
    sizes, places = z.abs().topk(count)
    used = sizes > 0
    coherence, others = _most_coherent(problem, places)
    close = used & (coherence > _CLOSE)
    if close.any():
        places = torch.cat([places, others], 1)
        repeated = (places[:, :, None] == places[:, None]) & used.repeat(1, 2)[:, None]
        used = torch.cat([used, close], 1) & ~repeated.tril(-1).any(2)
    columns = problem.columns(places).mul_(used[:, None])
    gram = columns.mH @ columns
    gram.diagonal(dim1=1, dim2=2).add_(~used + attainable(0, z))
    squares = squared(whitened(gram)[..., :count])  # the first rows of L⁻¹ belong to the support alone
    alone = squares[:, :count].sum(1).reciprocal()
    contested = squares.sum(1).reciprocal() * (1 - coherence.square() * (coherence <= _CLOSE))
    return alone.new_zeros(2, *z.shape).scatter_(
        2, places[:, :count].expand(2, -1, -1), torch.stack([alone, contested])
    )


def _most_coherent(problem: Problem, places: Tensor) -> tuple[Tensor, Tensor]:
    """For the columns at ``places`` (B, k), the largest coherence with another column, and which that is."""
    matrix = problem.matrix()
    if matrix.ndim == 2 and places.numel() > matrix.shape[1]:  # then once for each column is less work
        coherence, others = _apart_from_copies((matrix.mH @ matrix).abs()).max(1)
        return coherence[places], others[places]
    coherence, others = _apart_from_copies((problem.columns(places).mH @ matrix).abs()).max(2)
    return coherence, others


def _sampled_precisions(problem: Problem, z: Tensor) -> Tensor:
    """The same for all entries at once, (2, B, 1), from a few columns and from the fit of pure noise on the support.

    On coherent columns that fit does not converge and would flatter the support, so the worst is assumed.
    """
    coherences = []
    zeros = torch.zeros_like(z)
    for place in z.abs().topk(min(_SAMPLED, z.shape[1])).indices.split(1, dim=1):
        overlaps = problem.A.adjoint(problem.A(zeros.scatter(1, place, 1))).abs()
        overlaps /= floored(overlaps.gather(1, place))
        coherences.append(_apart_from_copies(overlaps).amax(1, keepdim=True))
    draws = min(_SAMPLED, math.ceil(_SAMPLED**5 / problem.rows))  # many rows average as well as many probes
    probes = random_signs((draws, 1, problem.rows), z, seed=0)
    zeros = zeros.expand(draws, -1, -1)
    eps = torch.finfo(z.dtype).eps
    fit = solve_ridge(problem.A, probes, torch.full_like(problem.unit, eps).where(z != 0, eps**-2), zeros, zeros)[0]
    alone = (count_of(z).clamp_min(1) / trace_estimate(fit, fit)).clamp_max(1)
    coherence = torch.stack(coherences)
    contested = alone * (1 - coherence.square().mean(0))
    return torch.stack([alone, contested.masked_fill(coherence.amax(0) > _CLOSE, eps)])


def _apart_from_copies(coherence: Tensor) -> Tensor:
    """A column does not compete with itself, nor with an exact copy: the caller cannot mean to tell those apart."""
    return coherence.masked_fill_(coherence > 1 - attainable(0, coherence), 0)


def _pattern(support: Tensor) -> Tensor:
    """How far the support is from a random one, in standard errors: it may lie at one end, or in runs."""
    n = support.shape[1]
    count = support.sum(1, keepdim=True)
    place = torch.arange(1.0, n + 1, device=support.device).log()
    place = place - place.mean()
    trend = (place * support).sum(1, keepdim=True).abs() / floored(place.square().mean() * count).sqrt()
    pairs = (support[:, 1:] & support[:, :-1]).sum(1, keepdim=True)
    return trend.maximum(2 * (pairs.sqrt() - count / n**0.5))  # the root of a Poisson count has the deviation 1/2
