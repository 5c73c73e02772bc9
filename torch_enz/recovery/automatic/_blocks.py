"""The sparse fit where A is too large to factorise, by the search on a matrix for one block of columns after another.

Among coherent columns, gradient steps leave a spike smeared or a little out of place. The support of the Lasso still
covers it, and is cut into blocks that overlap by half. Each is searched with all other entries held, and its first half
is kept, since a spike may straddle its far edge. A block needs only its own Gram matrix.

A block also fits the errors of the entries that it holds. A second pass, over the support that the first one found,
drops what was added for that.
"""

import math

import torch
from torch import Tensor

from ..._utils._numerics import widest
from ...measures._magnitudes import energy, floored
from ...operators._matrices import Dense
from ..core._chunks import chunks
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._proximal import descend, start_descent
from ..core.fits._description_length import count_of, noise_variance
from ..core.fits._error import assess, exact_precisions
from ..core.fits._refit import Refit
from ._sparse_fit import polished, ranked_fit

_BLOCK = 256  # columns: several spikes under a wide kernel, and a search that takes a tenth of a second
_LASSO_LEVEL = 2.0  # standard deviations of the residual, which few correlations with noise reach
_LASSO_STEPS = 200


def block_search(problem: Problem, z: Tensor, bound: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """New fits and their precisions (2, B, n) where a trial shows that the search pays; elsewhere z and NaN."""
    z = z.clone()
    precisions = torch.full_like(problem.unit, math.nan).repeat(2, 1, 1)
    starts = _lasso(problem, nonnegative)
    covered = (z != 0) | (starts != 0)
    # A small set is filled up to a block with the columns that come closest to entering it.
    merits = problem.correlation(starts).abs().masked_fill(covered, math.inf)
    covered.scatter_(1, merits.topk(min(_BLOCK, z.shape[1])).indices, True)
    for row in torch.arange(len(z), device=z.device)[:, None]:
        one = problem.select(row)
        working = covered[row][0].nonzero()[:, 0]
        if len(working) <= _BLOCK or _pays(one, working, starts[row], bound[row], nonnegative):
            first = _pass(one, working, starts[row], bound[row], nonnegative)[0]
            z[row], precisions[:, row] = _pass(one, first[0].nonzero()[:, 0], first, bound[row], nonnegative)
    return z, precisions


def _lasso(problem: Problem, nonnegative: bool) -> Tensor:
    """With a weight that follows the residual (Sun and Zhang, "Scaled sparse linear regression", 2012)."""
    descent = start_descent(problem, problem.b.new_zeros(problem.unit.shape))
    for _ in range(_LASSO_STEPS):
        threshold = _LASSO_LEVEL * (energy(descent.fit - problem.b) / problem.rows).sqrt()
        descent = descend(problem, descent, threshold, momentum=True, nonnegative=nonnegative)
    return descent.z


def _pays(problem: Problem, working: Tensor, start: Tensor, bound: Tensor, nonnegative: bool) -> bool:
    """Whether the fit of one block predicts better than the Lasso does there."""
    # It is taken from the middle, since the first entries of a spectrum always stand clear.
    index = working[(len(working) - _BLOCK) // 2 :][:_BLOCK]
    block, fit = _searched(problem, index, start, bound, nonnegative)
    noise = noise_variance(block.squared_residual(fit), block.rows, count_of(fit), bound / block.size)
    rival = start[:, index].to(fit.dtype) / block.size
    # The degrees of freedom of the Lasso are its nonzeros.
    its_error = block.squared_residual(rival) * block.rows / (block.rows - count_of(rival)).clamp_min(1).square()
    return bool(assess(block, fit, noise).estimate.prediction_error < its_error)


def _pass(problem: Problem, working: Tensor, z: Tensor, bound: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """For one problem, the fit on some of the ``working`` columns, and its precisions."""
    z = z.clone()
    precisions = torch.zeros_like(problem.unit).repeat(2, 1, 1)
    for start in range(0, min(max(len(working) - _BLOCK // 2, 1), len(working)), _BLOCK // 2):
        index = working[start : start + _BLOCK]
        block, fit = _searched(problem, index, z, bound, nonnegative)
        kept = index if start + _BLOCK >= len(working) else index[: _BLOCK // 2]
        z[:, kept] = (fit * block.size)[:, : len(kept)].to(z.dtype)
        precisions[..., kept] = exact_precisions(block, fit)[..., : len(kept)].to(precisions.dtype)
    return Refit(nonnegative).on_support(problem, z).z, precisions


def _searched(problem: Problem, index: Tensor, z: Tensor, bound: Tensor, nonnegative: bool) -> tuple[Problem, Tensor]:
    block = _posed(problem, z.index_fill(1, index, 0), index)
    bound = (bound / block.size).clamp_min(attainable(0, block.b) ** 0.5)  # a Gram matrix has half the digits
    return block, polished(block, ranked_fit(block, bound, False, nonnegative), bound, False, nonnegative)


def _posed(problem: Problem, others: Tensor, index: Tensor) -> Problem:
    """The square problem of fitting what ``others`` leave of b with some columns. Its size is the norm of that."""
    n = others.shape[1]
    wide = widest(index.device)
    residual = problem.b - problem.A(others)
    dtype = torch.promote_types(wide, others.dtype)
    size = floored(energy(residual)).sqrt().to(wide)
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
