"""The sparse fit on a matrix: `_ranking.py` orders the columns, and the best of the nested fits on them is kept."""

import math

import torch
from torch import Tensor

from ...core._problem import Problem
from ...core._result import Solution, Status
from ...core.fits._description_length import DescriptionLength
from ...core.fits._nested_fits import best_fit
from ._ranking import Ranking

_POLISHES = 6  # a cap: the refits end sooner once the support stands still
_FINE_RESIDUAL = 1e-5  # times √m, of ‖b‖²: a fit or a bound this close may have been held back by float32


def dense_search(problem: Problem, bound: Tensor, bounded: bool, nonnegative: bool) -> Solution:
    """Rank in float32, which is twice as fast; go again in full precision where the noise is too fine for it."""
    # The bound is enforced last: the way to a fit within it leads over sparse fits outside it.
    criterion, ranking = DescriptionLength(problem, False), Ranking(problem, nonnegative)
    ranked = ranking.run(problem.to(torch.float32))
    z = best_fit(problem, ranked.z.to(problem.b.dtype), criterion, bound, nonnegative)[0]

    if criterion.m >= criterion.n:  # plain least squares then ranks well, also where x is far from sparse
        full = torch.linalg.solve_ex(problem.matrix(), problem.b[..., None])[0][..., 0]
        z = improved(problem, z, full, criterion, bound, nonnegative)

    squared_residual = problem.squared_residual(z)
    too_fine = (squared_residual.minimum(bound.square()) if bounded else squared_residual) < _FINE_RESIDUAL * math.sqrt(
        criterion.m
    )
    unfinished = (too_fine | (ranked.status == Status.NOT_FINITE)) & ~criterion.within(squared_residual, bound)
    if len(rows := unfinished.nonzero()[:, 0]):
        z[rows] = improved(problem.select(rows), z[rows], z[rows], criterion, bound[rows], nonnegative)
        rows = rows[~criterion.within(problem.squared_residual(z), bound)[rows, 0]]
    if len(rows):
        again = ranking.run(problem.select(rows))
        z[rows] = improved(problem.select(rows), z[rows], again.z, criterion, bound[rows], nonnegative)
        ranked.iterations[rows] += again.iterations
    if bounded:
        z = best_fit(problem, z + problem.correlation(z), DescriptionLength(problem, True), bound, nonnegative)[0]
    # The steps are a search, not a limit: however they ended, the fit stands or falls by the checks that follow.
    return Solution(z, torch.zeros_like(ranked.status), ranked.iterations, torch.zeros_like(bound))


def improved(
    problem: Problem, z: Tensor, estimate: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    """z, or the fit that ``estimate`` leads to if that is shorter."""
    candidate, moving = estimate.clone(), torch.arange(len(z), device=z.device)
    for _ in range(_POLISHES):  # with little noise, each pass finds entries smaller than the last did
        refit = best_fit(problem.select(moving), candidate[moving], criterion, bound[moving], nonnegative)[0]
        changed = ((refit != 0) != (candidate[moving] != 0)).any(1)
        candidate[moving] = refit
        moving = moving[changed]
        if len(moving) == 0:
            break
    old, new = (criterion.length_of(fit, problem.squared_residual(fit), bound) for fit in (z, candidate))
    return torch.where(new < old, candidate, z)
