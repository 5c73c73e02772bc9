"""The sparse fit where A is too large to factorise, by the dense search on one block of columns after another.

Among coherent columns, gradient steps leave a spike smeared or a little out of place. The supports of the other
estimates still cover it. Their union is cut into blocks that overlap by half. Each is searched with all other entries
held, and its first half is kept, since a spike may straddle its far edge. A block needs only its own Gram matrix.
"""

import math

import torch
from torch import Tensor

from ..._numerics import widest
from ...measures._magnitudes import energy, floored
from ...operators._matrices import Dense
from ..core._chunks import chunks
from ..core._iteration import attainable, take
from ..core._problem import Problem
from ..core.fits._description_length import DescriptionLength
from ..core.fits._error import assess, exact_precisions
from ..core.fits._refit import Refit
from .shrunk._elastic_net import ElasticNet
from .shrunk._posterior_mean import posterior_mean
from .sparse._dense_search import dense_search, improved

_BLOCK = 256  # columns: several spikes under a wide kernel, and a search that takes a tenth of a second


def block_search(
    problem: Problem, z: Tensor, which: Tensor, convex: ElasticNet, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """New fits and their precisions (2, B, n) where ``which`` (B, 1) asks and the search succeeds; else z and NaN."""
    z, precisions = z.clone(), torch.full_like(problem.unit, math.nan).repeat(2, 1, 1)
    covered = (z != 0) | (convex.estimate.z != 0) | (convex.start != 0)
    # A small set is filled up to a block with the columns that come closest to entering it.
    merits = problem.correlation(convex.start).abs().masked_fill(covered, math.inf)
    covered.scatter_(1, merits.topk(min(_BLOCK, z.shape[1])).indices, True)
    for row in which.nonzero()[:, :1]:
        one, working = problem.select(row), covered[row][0].nonzero()[:, 0]
        if found := _search(one, working, take(convex, row, len(z)), bound[row], nonnegative):
            z[row], precisions[:, row] = Refit(nonnegative).on_support(one, found[0]).z, found[1]
    return z, precisions


def _search(
    problem: Problem, working: Tensor, convex: ElasticNet, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor] | None:
    """For one problem, or None if a trial shows that x is only compressible, and the search would be wasted."""
    z, criterion = convex.estimate.z.clone(), DescriptionLength(problem, False)

    def searched(index: Tensor) -> tuple[Problem, Tensor]:
        block = _posed(problem, z.index_fill(1, index, 0), index)
        fit, own = torch.zeros_like(block.b), convex._replace(start=convex.start[:, index] / block.size)
        independent = posterior_mean(block, own, None, nonnegative, clustered=False).estimate.z
        for ranking in (dense_search(block, bound / block.size, False, nonnegative).z, own.start, independent):
            fit = improved(block, fit, ranking, criterion, bound / block.size, nonnegative)
        return block, fit

    if len(working) > _BLOCK:  # from the middle, since the first entries of a spectrum always stand clear
        index = working[(len(working) - _BLOCK) // 2 :][:_BLOCK]
        block, fit = searched(index)
        noise = block.squared_residual(fit) * block.size**2 / block.rows
        inner = slice(_BLOCK // 4, -_BLOCK // 4)  # an edge may cut a spike in two, and is no evidence against sparsity
        trial = torch.zeros_like(z).index_copy(1, index[inner], (fit * block.size)[:, inner].to(z.dtype))
        if not assess(problem, trial, noise.to(problem.size.dtype)).complete:
            return None
    precisions = torch.zeros_like(problem.unit).repeat(2, 1, 1)
    for start in range(0, max(len(working) - _BLOCK // 2, 1), _BLOCK // 2):
        index = working[start : start + _BLOCK]
        block, fit = searched(index)
        # The second half stays as the elastic net had it, for the next block to replace.
        kept = index if start + _BLOCK >= len(working) else index[: _BLOCK // 2]
        z[:, kept] = (fit * block.size)[:, : len(kept)].to(z.dtype)
        precisions[..., kept] = exact_precisions(block, fit)[..., : len(kept)].to(precisions.dtype)
    return z, precisions


def _posed(problem: Problem, others: Tensor, index: Tensor) -> Problem:
    """The square problem of fitting what ``others`` leave of b with some columns. Its size is the norm of that."""
    n, wide, residual = others.shape[1], widest(index.device), problem.b - problem.A(others)
    dtype, size = torch.promote_types(wide, others.dtype), floored(energy(residual)).sqrt().to(wide)
    rows = []
    for part in chunks(index, 4 * sum(problem.A.shape)):  # a transform keeps a few copies of its input
        basis = others.new_zeros(len(part), 1, n).scatter_(2, part[:, None, None], 1)
        rows.append(problem.A.adjoint(problem.A(basis))[:, 0, index])
    powers, directions = torch.linalg.eigh(torch.cat(rows).T.to(dtype))
    gains = powers.where(powers > attainable(0, others) * powers[-1], 0).sqrt()
    b = ((problem.A.adjoint(residual)[:, index].to(dtype) / size) @ directions.conj() / gains).where(gains > 0, 0)
    matrix = gains[:, None] * directions.mH
    leftover = (1 - energy(b)).clamp_min(0)
    return Problem(Dense(matrix), b, problem.unit[:, index].to(wide), size, problem.rows, leftover, True)
