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
from ._dense_search import dense_search, improved
from ._description_length import DescriptionLength
from ._elastic_net import ElasticNet
from ._refit import Refit
from ._shrunk import posterior_mean
from ._sparse_error import assess, exact_precisions

_BLOCK = 256  # columns: several spikes under a wide kernel, and a search that takes a tenth of a second


def block_search(
    problem: Problem, z: Tensor, convex: ElasticNet, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """Better fits than z and their precisions (2, B, n), where they are found; and z and NaN elsewhere."""
    z, precisions = z.clone(), torch.full_like(problem.unit, math.nan).repeat(2, 1, 1)
    covered = (z != 0) | (convex.estimate.z != 0) | (convex.start != 0)
    # A small set is filled up to a block with the columns that come closest to entering it.
    merits = problem.correlation(convex.start).abs().masked_fill(covered, math.inf)
    covered.scatter_(1, merits.topk(min(_BLOCK, z.shape[1])).indices, True)
    for row in torch.arange(len(z), device=z.device).split(1):
        one, working = problem.select(row), covered[row][0].nonzero()[:, 0]
        if found := _search(one, working, take(convex, row), bound[row], nonnegative):
            z[row], precisions[:, row] = Refit(nonnegative).on_support(one, found[0]).z, found[1]
    return z, precisions


def _search(
    problem: Problem, working: Tensor, convex: ElasticNet, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor] | None:
    """For one problem, or None if the first block shows that a sparse fit would be no surer than the elastic net."""
    criterion, z = DescriptionLength(problem, False), convex.estimate.z.clone()
    precisions = torch.zeros_like(problem.unit).repeat(2, 1, 1)
    for start in range(0, len(working), _BLOCK // 2):
        index = working[start : start + _BLOCK]
        block, size = _posed(problem, z.index_fill(1, index, 0), index)
        fit, own = torch.zeros_like(block.b), convex._replace(start=convex.start[:, index] / size)
        independent = posterior_mean(block, own, None, nonnegative, clustered=False).estimate.z
        for ranking in (dense_search(block, bound / size, False, nonnegative).z, own.start, independent):
            fit = improved(block, fit, ranking, criterion, bound / size, nonnegative)
        if start == 0:
            variance = assess(block, fit, block.squared_residual(fit) / block.rows).estimate.variance
            if not variance < block.squared_norm(fit - z[:, index] / size):
                return None
        # The second half stays as the elastic net had it, for the next block to replace.
        kept = index if start + _BLOCK >= len(working) else index[: _BLOCK // 2]
        z[:, kept] = (fit * size)[:, : len(kept)].to(z.dtype)
        precisions[..., kept] = exact_precisions(block, fit)[..., : len(kept)].to(precisions.dtype)
        if kept is index:
            return z, precisions
    return None


def _posed(problem: Problem, others: Tensor, index: Tensor) -> tuple[Problem, Tensor]:
    """The square problem of fitting what ``others`` leave of b with some columns, and the norm of that."""
    n, wide, residual = others.shape[1], widest(index.device), problem.b - problem.A(others)
    dtype, size = torch.promote_types(wide, others.dtype), floored(energy(residual)).sqrt().to(wide)
    rows = []
    for part in chunks(index, max(problem.A.shape)):
        basis = others.new_zeros(len(part), 1, n).scatter_(2, part[:, None, None], 1)
        rows.append(problem.A.adjoint(problem.A(basis))[:, 0, index])
    powers, directions = torch.linalg.eigh(torch.cat(rows).T.to(dtype))
    gains = powers.where(powers > attainable(0, others) * powers[-1], 0).sqrt()
    b = ((problem.A.adjoint(residual)[:, index].to(dtype) / size) @ directions.conj() / gains).where(gains > 0, 0)
    matrix = gains[:, None] * directions.mH
    leftover = (1 - energy(b)).clamp_min(0)
    return Problem(Dense(matrix), b, problem.unit[:, index].to(wide), size, problem.rows, leftover, True), size
