"""The least-squares fit on the likeliest groups. Their number minimises a description length, as in `sparse/`:

    length = Σ m·log σ² + Σ log(1 + s·τ) + 2k·log K + 2·log C(G, k),    σ² = ‖Az − b‖² / (m − nonzeros)

The first sum runs over the right-hand sides, and the second over the entries of the k of G groups that are kept. s·τ
models |zᵢ|²/σ², with a factor s for each right-hand side and τ for each group, of which the prior has K values. The
search starts at the groups that are likelier than not, with a stride that doubles while it pays.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ...core._problem import Problem
from ...core.fits._description_length import OUT_OF_BOUNDS, count_of, log_supports, noise_variance
from ...core.fits._nested_fits import DEPENDENT
from ...core.fits._refit import Refit
from ._groups import Groups
from ._posterior import GroupPosterior
from ._shared_scale import SCALES


class GroupFit(NamedTuple):
    z: Tensor
    spread: Tensor  # (B, n): the variance that noise gives each entry, over σ²; infinite where that is not known
    noise: Tensor  # σ², (B, 1)
    length: Tensor  # (P, 1); infinite if no measurement is left to check the fit
    kept: Tensor  # the number of groups, (P, 1)


def group_fit(
    problem: Problem, groups: Groups, posterior: GroupPosterior, bound: Tensor, bounded: bool, nonnegative: bool
) -> GroupFit:
    places, seen = posterior.log_odds.argsort(dim=1, descending=True, stable=True).argsort(1), problem.unit > 0
    rows = problem.measurements()
    sizes, parts = groups.total(seen.to(bound.dtype)).clamp_min(1), 2 if problem.b.is_complex() else 1

    def fit(count: Tensor) -> GroupFit:
        count = count.clamp(0, groups.count)
        z, spread = _least_squares(problem, groups.spread(places < count) & seen, posterior.estimate.z, nonnegative)
        squared_residual, nonzeros = problem.squared_residual(z), count_of(z)
        noise = noise_variance(squared_residual, rows, nonzeros, bound)
        power, total = z.abs().square(), floored(energy(z))
        expected = groups.spread(groups.total(power / total) / sizes) * seen * (total / noise)
        length = parts * (groups.pooled(rows * noise.log()) + groups.pooled(expected.log1p()))
        length += count * (2 * math.log(SCALES)) + 2 * log_supports(groups.count, count)
        length = length.where(groups.everywhere(nonzeros < rows), math.inf)
        if bounded:  # any fit within the bound beats those outside it, of which the closest is best
            excess = groups.pooled((squared_residual.sqrt() - bound).clamp_min(0))
            length = length.clamp_max(OUT_OF_BOUNDS / 2).where(excess == 0, OUT_OF_BOUNDS * (1 + excess))
        return GroupFit(z, spread, noise, length, count)

    best = fit((posterior.log_odds > 0).sum(1, keepdim=True).to(bound.dtype))
    stride = torch.ones_like(best.kept)
    while (stride >= 1).any():
        start = best.kept
        for step in (-stride.floor(), stride.floor()):
            other = fit(start + step)
            better = (other.length < best.length) | (best.length.isinf() & (other.kept < best.kept))
            best = GroupFit._make(new.where(better, old) for new, old in zip(other, best))
        stride = torch.where(best.kept != start, 2 * stride, stride / 2)
    return best


def _least_squares(problem: Problem, support: Tensor, start: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """z and its spread. Dependent columns, such as a full set of one-hot columns, get the solution of least norm."""
    unknown = torch.full_like(problem.unit, math.inf)
    if nonnegative or not problem.factored:
        return Refit(nonnegative).on_support(problem, start * support, support).z, unknown
    if problem.A.problem_count is None and (support == support[:1]).all():
        support = support[:1]  # one factorisation serves all
    used, index = support.to(problem.size.dtype).topk(max(int(support.sum(1).max()), 1))
    inverse = torch.linalg.pinv(problem.columns(index) * used[:, None], rtol=torch.finfo(used.dtype).eps ** DEPENDENT)
    values = (inverse @ problem.b[..., None])[..., 0] * used
    index, spread = index.expand(len(start), -1), energy(inverse)[..., 0].where(used > 0, math.inf)
    return torch.zeros_like(start).scatter_(1, index, values), unknown.scatter_(1, index, spread.expand_as(index))
