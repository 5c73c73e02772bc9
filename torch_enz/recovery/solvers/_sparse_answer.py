"""From the smoothed iterates of Algorithm 1 to least-squares fits with exact zeros.

On a matrix, an iterate ranks the columns, the best nested fit on them is kept, and stepwise regression polishes it. Of
an operator, only the likeliest columns are formed for that. Where even those are too many, the support is that of the
entries which stand above the universal threshold σ·√(2 ln n), and the fit is iterative.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics import widest
from ...operators._matrices import Dense
from ..core._chunks import chunks
from ..core._problem import Problem
from ..core.fits._description_length import DescriptionLength, count_of
from ..core.fits._error import exact_precisions
from ..core.fits._nested_fits import best_fit
from ..core.fits._refit import Refit
from ..core.fits._stepwise import Stepwise

_SPARE = 64  # columns of an operator that are formed, beyond twice the expected support
_MOST_COLUMNS = 1024
_MOST_ENTRIES = 2**23  # in the columns of one problem
_ROUNDS = 3  # with little noise, each finds entries that are smaller than the last one did


class Fits(NamedTuple):
    z: Tensor
    length: Tensor  # of the description, (B, 1)
    precisions: Tensor | None  # (2, B, n), as `assess` takes them, where they are a by-product


def sparse_fits(problem: Problem, estimate: Tensor, count: Tensor, bound: Tensor, nonnegative: bool) -> Fits:
    """``count`` is about the most nonzeros to expect, and ``bound`` (B, 1) the residual that rounding leaves."""
    criterion = DescriptionLength(problem, bounded=False)
    precisions = None
    m, n = problem.A.shape
    if problem.factored:
        z = _on_a_matrix(problem, estimate, criterion, bound, nonnegative)
    elif (width := min(2 * int(count) + _SPARE, n)) <= min(_MOST_COLUMNS, _MOST_ENTRIES // m):
        z, precisions = _on_likely_columns(problem, estimate, width, criterion, bound, nonnegative)
    else:
        z = _above_the_noise(problem, estimate, criterion, bound, nonnegative)
    return Fits(z, criterion.length_of(z, problem.squared_residual(z), bound), precisions)


def _on_a_matrix(
    problem: Problem, estimate: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    z = best_fit(problem, estimate, criterion, bound, nonnegative)
    return Stepwise(criterion, nonnegative).improve(problem, z, bound)


def _on_likely_columns(
    problem: Problem, estimate: Tensor, width: int, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    z = torch.zeros_like(estimate)
    precisions = torch.zeros_like(problem.unit).repeat(2, 1, 1)
    wide = widest(z.device)
    # Under a kernel the neighbours of a spike correlate with the residual almost as much as it does.
    likely = (estimate + problem.correlation(estimate)).abs().topk(width).indices
    for rows in chunks(torch.arange(len(z), device=z.device), width * problem.A.shape[0]):
        part = problem.select(rows)
        index = likely[rows]
        columns = [
            part.A(z.new_zeros(len(places), len(rows), z.shape[1]).scatter_(2, places[..., None], 1))
            for places in (index.T[some] for some in chunks(torch.arange(width, device=z.device), z[rows].numel()))
        ]
        matrix = Dense(torch.cat(columns).movedim(0, -1))
        narrow = part._replace(A=matrix, unit=part.unit.gather(1, index)).to(wide).compressed()
        start = estimate[rows].gather(1, index).to(narrow.b.dtype)
        fit = _on_a_matrix(narrow, start, criterion, bound[rows].to(wide), nonnegative)
        z[rows[:, None], index] = fit.to(z.dtype)
        precisions[:, rows[:, None], index] = exact_precisions(narrow, fit).to(precisions.dtype)
    return z, precisions


def _above_the_noise(
    problem: Problem, estimate: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    z = estimate
    count = torch.zeros_like(bound)
    for _ in range(_ROUNDS):
        noise = criterion.variance(problem.squared_residual(z), count, bound)
        values = z + problem.correlation(z)
        support = (values if nonnegative else values.abs()) > (2 * math.log(z.shape[1]) * noise).sqrt()
        z = Refit(nonnegative).on_support(problem, z * support, support).z
        count = count_of(z)
    return z
