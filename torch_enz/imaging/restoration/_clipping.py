"""Measurements at which the sensor saturated.

Far more of them share the largest value of y than the next, which neither noise nor rounding would cause. Under a lamp
they are far too low, and would ring. On white paper they are right, and say where there is no ink. They are left out
unless they help to predict the others.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ._data_step import coarse_to_fine
from ._problem import GUESS_SMOOTHING, Problem
from ._validation import Validation

_SMOOTHING = 1e-3  # α of the spline that predicts: a stiffer one would not ring


def without_clipped(problem: Problem) -> Problem:
    y = problem.measurements.values
    at_top = _at_top(y, problem.active)
    top, following = (rows.sum(1, keepdim=True) for rows in (at_top, _at_top(y, problem.active & ~at_top)))
    tied = at_top & problem.sums_pixels & (top - following > 3 * (top + following).sqrt())  # in standard deviations
    tied &= following > 0  # a frame of one value has nothing else to be restored from
    if problem.data_step.per_pixel or not tied.any():
        return problem
    validation = Validation(problem)

    def error(part: Problem) -> Tensor:
        spline = coarse_to_fine(part.data_step, part.back, _SMOOTHING)
        return validation.errors(spline).abs().where(~tied, 0).sum(1, keepdim=True)

    clipped = tied & (error(validation.partial.without(tied)) < error(validation.partial))
    rest = problem.without(clipped)
    return replace(rest, clipped=clipped, guess=coarse_to_fine(rest.data_step, rest.back, GUESS_SMOOTHING))


def _at_top(y: Tensor, rows: Tensor) -> Tensor:
    return rows & (y == y.where(rows, -torch.inf).amax(1, keepdim=True))
