"""`recover` on an operator: entropy-weighted shrinkage down a λ path, then least squares on the best support."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._iteration import Checkpoint, attainable, iterate, settled
from ..core._problem import Problem
from ..core._proximal import Descent, descend, start_descent
from ..core._result import Solution, Status
from ._description_length import DescriptionLength, count_of

_PENALTY = UnnormalizedEntropyPenalty(1.0)
_SCALE = 4.0  # C, in thresholds of a zero entry: beyond it an entry is not shrunk
_SMOOTHING = 0.25  # in C
_DECAY = 0.03  # the share by which the threshold falls in a step
_CROWD = 0.8  # the share of min(m, n) at which a path is given up
_CEILING = 5.0  # thresholds further above the residual's noise change nothing, and are skipped
_PERIOD = 10
_STEPS = 3000


class _State(NamedTuple):
    descent: Descent
    level: Tensor  # the threshold of a zero entry
    threshold: Tensor
    bound: Tensor
    best: Tensor  # the lowest description length so far


class _Search:
    def __init__(self, criterion: DescriptionLength, nonnegative: bool) -> None:
        self.criterion, self.nonnegative = criterion, nonnegative

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        threshold, level = state.threshold, floored(state.level)
        if iteration % 3 == 0:
            magnitudes = state.descent.z.abs().div_(_SCALE * level).add_(_SMOOTHING)
            threshold = _PENALTY.cost_slope(magnitudes).mul_(level / -math.log(_SMOOTHING))
        descent = descend(problem, state.descent, threshold, momentum=True, nonnegative=self.nonnegative)
        # Ill-conditioning shortens the steps, so the path must slow down to match.
        decay = 1 - _DECAY * (8 / descent.curvature).clamp_max(1).sqrt()
        return state._replace(descent=descent, level=level * decay, threshold=threshold)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        z, criterion = state.descent.z, self.criterion
        squared_residual, count = energy(state.descent.fit - problem.b), count_of(z)
        length = criterion.length_of(z, squared_residual, state.bound)
        noise = (squared_residual / criterion.m).sqrt()
        # Past the best fit the path only takes in noise. While much is unexplained, a rise may be a hill to
        # cross; and a crowd of entries under a high threshold is one that has not settled yet.
        feasible = criterion.within(squared_residual, state.bound)
        clear_rise = (squared_residual < 1e-3) & (length > state.best + 40 + 0.02 * criterion.m)
        crowded = clear_rise | (count > _CROWD * min(criterion.m, criterion.n))
        past_best = (length > state.best) & (feasible if criterion.bounded else crowded & (state.level < 4 * noise))
        spent = state.level < (1e-3 * noise).clamp_min(1e-3 * attainable(0, z))
        done = past_best | spent | (feasible & (state.bound <= attainable(0, z)))
        lam = state.level.square() * (_SCALE / -math.log(_SMOOTHING))
        state = state._replace(
            level=torch.minimum(state.level, _CEILING * noise), best=torch.minimum(length, state.best)
        )
        return state, Checkpoint(z, lam, length, done)


class _Refit:
    def __init__(self, nonnegative: bool) -> None:
        self.nonnegative = nonnegative

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        descent = descend(problem, state.descent, state.threshold, momentum=True, nonnegative=self.nonnegative)
        return state._replace(descent=descent)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        squared_residual = energy(state.descent.fit - problem.b)
        done = state.descent.slack <= (1e-2 * squared_residual.sqrt()).clamp_min(attainable(0, problem.b) / 10)
        return state, settled(state.descent.z, state.level, squared_residual, done)


def matrix_free_search(problem: Problem, bound: Tensor, criterion: DescriptionLength, nonnegative: bool) -> Solution:
    search, z = _Search(criterion, nonnegative), problem.b.new_zeros(problem.unit.shape)
    level, unseen = problem.largest_correlation(z), torch.full_like(bound, math.inf)
    level = level.clamp_max(_CEILING / math.sqrt(criterion.m))
    state = _State(start_descent(problem, z), level, torch.zeros_like(problem.unit), bound, unseen)
    path = iterate(search, problem, state, _STEPS, _PERIOD)

    barrier = torch.zeros_like(problem.unit).masked_fill_(path.z == 0, math.inf)
    state = state._replace(descent=start_descent(problem, path.z), threshold=barrier)
    fit = iterate(_Refit(nonnegative), problem, state, _STEPS, _PERIOD)
    status = torch.where(path.status == Status.NOT_FINITE, path.status, fit.status)
    return criterion.verdict(problem, Solution(fit.z, status, path.iterations + fit.iterations, path.lam), bound)
