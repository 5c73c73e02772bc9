"""Turn a ranking of the columns into a sparse least-squares fit. The problem must be dense and not tall."""

import math

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from .._problem import Problem
from ._description_length import DescriptionLength

DEPENDENT = 0.7  # a column that adds less than eps to this power repeats the earlier ones


def best_fit(
    problem: Problem, estimate: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    """The best fit that ``estimate`` leads to."""
    merit, order = _ranked(estimate, problem.A.shape[0], nonnegative)
    # A column that repeats earlier ones adds little, and moves back.
    novelty = torch.geqrf(problem.columns(order))[0].diagonal(dim1=1, dim2=2).abs()
    order = order.gather(1, (merit * novelty).argsort(dim=1, descending=True, stable=True))
    first, first_length = _best_nested_fit(problem, order, criterion, bound, nonnegative)
    # Ranked again after a gradient step, false positives drop out and what the residual still holds comes in.
    _, order = _ranked(first + problem.correlation(first), order.shape[1], nonnegative)
    second, second_length = _best_nested_fit(problem, order, criterion, bound, nonnegative)
    return torch.where(second_length < first_length, second, first)


def _ranked(values: Tensor, count: int, nonnegative: bool) -> tuple[Tensor, Tensor]:
    return (values if nonnegative else values.abs()).nan_to_num().topk(count)


def _best_nested_fit(
    problem: Problem, order: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """Of the fits on the first 0, 1, 2, … columns in ``order``. One QR factorisation gives them all."""
    factor = torch.geqrf(torch.cat([problem.columns(order), problem.b[..., None]], 2))[0].triu()  # R of [A b]
    width = order.shape[1]
    triangle = factor[:, :width, :-1]
    projections = factor[:, :width, -1]
    rest = energy(factor[:, width:, -1])
    diagonal = triangle.diagonal(dim1=1, dim2=2)
    unusable = (diagonal.abs() < torch.finfo(diagonal.dtype).eps ** DEPENDENT).cumsum(1) > 0
    diagonal.masked_fill_(unusable, 1)
    counts = torch.arange(order.shape[1] + 1, dtype=bound.dtype, device=bound.device)
    used = counts[1:] <= counts[:, None]  # (fit, column)
    if nonnegative:
        fits = torch.linalg.solve_triangular(triangle, projections[..., None] * used[1:].T, upper=True)
        unusable |= (fits < 0).any(1)

    gains = projections.abs().square()
    squared_residuals = problem.leftover + rest + gains @ (~used).T.to(gains.dtype)
    lengths = criterion.length(floored(squared_residuals), counts, gains[:, None] * used, bound)
    lengths[:, 1:].masked_fill_(unusable, math.inf)
    length, count = lengths.min(1)
    fit = torch.linalg.solve_triangular(triangle, (projections * used[count])[..., None], upper=True)
    return fit.new_zeros(problem.unit.shape).scatter_(1, order, fit[..., 0]), length[:, None]
