"""How far a sparse fit can be trusted. One beyond doubt is the answer, and the costlier shrunk estimates are skipped.

Each entry has a *rival*, the column most like its own. Its t is its size over its standard error when the rival is
fitted too; for a distant rival the angle between the two stands in for that. The rival would win with probability
about 2Φ(−t/2), which would cost twice the entry's energy. Under a kernel, that is the Cramér–Rao bound on the
positions of the spikes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...operators._base import seeded_normal
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._ridge import whitened
from ._iterative_ridge import solve_ridge

_CLOSE = 0.7  # the coherence from which a rival is fitted
_SMALL = 3.0  # times √(2 log n), the t that chance reaches
_FEW, _CROWDED = 0.15, 0.28  # shares of small entries: a compressible x crowds at any threshold, a sparse one has a gap
_SCATTER = 0.9  # over √count: two standard errors of such a share, since a needless doubt is slow
_GAP_COUNT = 3  # fewer entries show no gap: they may be the peak of a spectrum
_VISIBLE = 0.05  # an expected error, of ‖x‖
_TANGLED, _MANY = 0.35, 0.1  # of the t² that orthogonal columns would give; and a share of m
_UNEXPLAINED = 0.05  # of ‖b‖²: in more noise shrinking pays, however clear the support is
_TREND = 3.3  # standard errors
_SAMPLED = 4  # columns of an operator, whose coherence stands for the others'
_ENOUGH_ROWS = 1000  # of noise, over all draws, to tell how the support inflates it
_HELD, _FREE, _TOLERANCE = 1e12, 1e-5, 0.01  # ridge weights off and on the support, and the accuracy of that ridge


class Diagnosis(NamedTuple):
    """Each is (B, 1)."""

    error: Tensor  # expected from entries in the wrong columns, over ‖x‖
    placed: Tensor  # each entry that matters is surely in its own column
    clean: Tensor  # and nearly all stand well above the noise
    degrees: Tensor  # of freedom: a small entry was picked from n, and fits about log n times as much noise
    in_doubt: Tensor


def diagnose(problem: Problem, z: Tensor, noise: Tensor) -> Diagnosis:
    """For fits z (B, n) that imply the noise variance (B, 1)."""
    support, n = z != 0, z.shape[1]
    count = support.sum(1, keepdim=True)
    precision = _exact_precision(problem, z, int(count.max())) if problem.factored else _sampled_precision(problem, z)
    precision = precision.nan_to_num().clamp_min(0) * support
    t = z.abs() * (precision / noise).sqrt()
    power = problem.in_proportion(z).abs().square()
    error = (2 * (power * (t / 8**0.5).erfc()).sum(1, keepdim=True) / floored(power.sum(1, keepdim=True))).sqrt()
    chance = math.sqrt(2 * math.log(n + 1))
    small, forced = ((support & (t < level * chance)).sum(1, keepdim=True) for level in (_SMALL, 1))
    # Among many alike columns, a search finds supports that look sharp and are not.
    tangled = (precision.sum(1, keepdim=True) < _TANGLED * count) & (count > _MANY * problem.rows)
    unsure = tangled | (error > _VISIBLE)
    clean = ~unsure & (small < _FEW * count)
    fading = (_trend(support) > _TREND) & ~(clean & (count >= _GAP_COUNT))
    noisy = problem.squared_residual(z) > _UNEXPLAINED
    crowded = (_CROWDED + _SCATTER / count.sqrt()).clamp_max(0.5)
    # Entries that chance could give were forced in by noise_norm. They say nothing of x, and many spoil a fit.
    in_doubt = unsure | fading | noisy | (small - forced >= crowded * (count - forced)) | (2 * forced >= count)
    return Diagnosis(error, ~unsure, clean, count + small * math.log(n), in_doubt)


def _exact_precision(problem: Problem, z: Tensor, count: int) -> Tensor:
    """t² of an entry as large as the noise, (B, n)."""
    sizes, index = z.abs().topk(max(count, 1))
    coherence, rivals = _apart_from_twins((problem.columns(index).mH @ problem.matrix()).abs()).max(2)
    places = torch.cat([index, rivals], 1)
    repeated = (places[:, :, None] == places[:, None]) & (sizes > 0).repeat(1, 2)[:, None]
    used = torch.cat([sizes > 0, (sizes > 0) & (coherence > _CLOSE)], 1) & ~repeated.tril(-1).any(2)
    columns = problem.columns(places) * used[:, None]
    gram = columns.mH @ columns
    gram.diagonal(dim1=1, dim2=2).add_(~used)
    precision = whitened(gram).abs().square().sum(1).reciprocal()[:, : index.shape[1]]
    precision *= 1 - coherence.square() * (coherence <= _CLOSE)
    return torch.zeros_like(problem.unit).scatter_(1, index, precision)


def _sampled_precision(problem: Problem, z: Tensor) -> Tensor:
    """The same for all entries at once, (B, 1), from a few rivals and from the fit of pure noise on the support."""
    coherence, zeros = torch.zeros_like(problem.size), torch.zeros_like(z)
    for place in z.abs().topk(min(_SAMPLED, z.shape[1])).indices.split(1, dim=1):
        overlaps = problem.A.adjoint(problem.A(zeros.scatter(1, place, 1))).abs()
        overlaps /= floored(overlaps.gather(1, place))
        coherence = coherence.maximum(_apart_from_twins(overlaps).amax(1, keepdim=True))
    draws = min(_SAMPLED, math.ceil(_ENOUGH_ROWS / problem.rows))
    errors, zeros = seeded_normal((draws, 1, problem.rows), z).sgn(), zeros.expand(draws, -1, -1)
    fit = solve_ridge(problem.A, errors, (z == 0).to(coherence.dtype) * _HELD + _FREE, zeros, zeros, _TOLERANCE)[0]
    inflation = energy(fit).mean(0) / (z != 0).sum(1, keepdim=True).clamp_min(1)
    return (1 - coherence.square()) / inflation.clamp_min(1)


def _apart_from_twins(coherence: Tensor) -> Tensor:
    """A column is no rival of itself, and neither is an exact copy: the caller cannot mean to tell those apart."""
    return coherence.masked_fill_(coherence > 1 - attainable(0, coherence), 0)


def _trend(support: Tensor) -> Tensor:
    """How far the support's mean log(1 + i) is from that of a random one, in standard errors."""
    place = torch.arange(1.0, support.shape[1] + 1, device=support.device).log()
    place = place - place.mean()
    spread = place.square().mean() * support.sum(1, keepdim=True)
    return (place * support).sum(1, keepdim=True).abs() / floored(spread).sqrt()
