"""The searches for a least-squares fit with exact zeros. The description length compares what they find.

On a matrix, expectation propagation under the spike-and-slab prior ranks the columns, and the best of the nested fits
on them is kept. Among coherent columns that can misplace an entry, so stepwise regression starts from that fit
and from the one of forward selection.

Without a matrix, entropy-weighted shrinkage follows a path, and the best support on it is refitted:

    z ← soft(y − t·Aᴴ(Ay − b), t·level·wᵢ),    wᵢ ∝ −log(|zᵢ|/C + 1/4),    C = 4·level ↓

w is the slope of the unnormalized entropy, the surrogate of the paper's section 5.1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._iteration import Checkpoint, attainable, iterate
from ..core._problem import Problem
from ..core._proximal import Descent, descend, start_descent
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength, count_of
from ..core.fits._forward_selection import forward_selection
from ..core.fits._nested_fits import best_fit
from ..core.fits._refit import Refit
from ..core.fits._stepwise import Stepwise
from ._gaussian import Sites
from ._priors import SpikeAndSlab
from ._propagate import Schedule, propagate

RANKING = Schedule(steps=18, averaged=1, kept=0.3, fastest_fall=0.3, spare=0)
_FIRST_VARIANCE = 0.3  # of the entries and of the noise, in ‖b‖²/m
_POLISHES = 6  # a cap: the refits end sooner once the support stands still

_PENALTY = UnnormalizedEntropyPenalty(1.0)
_SCALE = 4.0  # C, in thresholds of a zero entry: beyond it an entry is not shrunk
_DECAY = 0.035  # the fraction by which the threshold falls in a step
_CEILING = 4.0  # thresholds further above the residual's noise change nothing, and are skipped
_EASY_CURVATURE = 8.0  # ‖A‖² up to which the path goes at full speed
_EXPLAINED = 1e-3  # of ‖b‖²: while more is left, a rise of the length may be a hill to cross
_REWEIGHT = 3
_PERIOD = 10
_STEPS = 3000


def ranked_fit(problem: Problem, bound: Tensor, bounded: bool, nonnegative: bool) -> Tensor:
    single = problem.to(torch.float32)  # twice as fast, and precise enough for a ranking
    first = torch.full_like(single.size, _FIRST_VARIANCE / problem.rows)
    sites = Sites(first.expand_as(single.unit), single.b.new_zeros(single.unit.shape), first)
    ranking = propagate(single, SpikeAndSlab(single, nonnegative), sites, RANKING, 0 * first).estimate.z
    z = _refitted(problem, ranking.to(problem.b.dtype), bound, nonnegative)
    if problem.rows >= z.shape[1]:  # plain least squares then ranks well, also where x is far from sparse
        full = torch.linalg.solve_ex(problem.matrix(), problem.b[..., None])[0][..., 0]
        z = _shorter(problem, z, _refitted(problem, full, bound, nonnegative), bound)
    return _within_bound(problem, z, bound, nonnegative) if bounded else z


def polished(problem: Problem, z: Tensor, bound: Tensor, bounded: bool, nonnegative: bool) -> Tensor:
    """The fit z on a matrix, or one with a shorter description."""
    criterion = DescriptionLength(problem, False)
    starts = torch.cat([z, forward_selection(problem, criterion, bound, nonnegative)])
    twice = torch.arange(len(starts), device=z.device) % len(z)
    ends = Stepwise(criterion, nonnegative).improve(problem.select(twice), starts, bound[twice])
    z = _shorter(problem, ends[: len(z)], ends[len(z) :], bound)
    return _within_bound(problem, z, bound, nonnegative) if bounded else z


def _refitted(problem: Problem, ranking: Tensor, bound: Tensor, nonnegative: bool) -> Tensor:
    criterion = DescriptionLength(problem, False)
    z = ranking.clone()
    moving = torch.arange(len(z), device=z.device)
    for _ in range(_POLISHES):  # with little noise, each pass finds entries smaller than the last did
        refit = best_fit(problem.select(moving), z[moving], criterion, bound[moving], nonnegative)
        changed = ((refit != 0) != (z[moving] != 0)).any(1)
        z[moving] = refit
        moving = moving[changed]
        if len(moving) == 0:
            break
    return z


def _shorter(problem: Problem, z: Tensor, other: Tensor, bound: Tensor) -> Tensor:
    criterion = DescriptionLength(problem, False)
    old, new = (criterion.length_of(fit, problem.squared_residual(fit), bound) for fit in (z, other))
    return other.where(new < old, z)


def _within_bound(problem: Problem, z: Tensor, bound: Tensor, nonnegative: bool) -> Tensor:
    """The bound is enforced last, since the way to a fit within it leads over sparse fits outside it."""
    return best_fit(problem, z + problem.correlation(z), DescriptionLength(problem, True), bound, nonnegative)


class _State(NamedTuple):
    descent: Descent
    level: Tensor  # the threshold of a zero entry
    threshold: Tensor
    bound: Tensor
    best: Tensor  # the lowest description length so far


class _Path:
    def __init__(self, criterion: DescriptionLength, nonnegative: bool) -> None:
        self.criterion = criterion
        self.nonnegative = nonnegative

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        threshold = state.threshold
        level = floored(state.level)
        if iteration % _REWEIGHT == 0:
            spare = (problem.rows - count_of(state.descent.z)).clamp_min(1)
            level = level.clamp_max(floored(_CEILING * (energy(state.descent.fit - problem.b) / spare).sqrt()))
            magnitudes = state.descent.z.abs().div_(level).add_(1).div_(_SCALE)
            threshold = _PENALTY.cost_slope(magnitudes).mul_(level / math.log(_SCALE))
        descent = descend(problem, state.descent, threshold, momentum=True, nonnegative=self.nonnegative)
        # Ill-conditioning shortens the steps, so the path must slow down to match.
        decay = 1 - _DECAY * (_EASY_CURVATURE / descent.curvature).clamp_max(1).sqrt()
        return state._replace(descent=descent, level=level * decay, threshold=threshold)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        z = state.descent.z
        criterion = self.criterion
        squared_residual = energy(state.descent.fit - problem.b)
        count = count_of(z)
        length = criterion.length_of(z, squared_residual, state.bound)
        noise = (squared_residual / criterion.m).sqrt()
        feasible = criterion.within(squared_residual, state.bound)
        # Past the best fit the path only takes in noise. That shows as a rise beyond chance, or as a crowd of entries.
        risen = (squared_residual < _EXPLAINED) & (length > state.best + 2 * (2 * criterion.m) ** 0.5)
        overfitted = (state.level < noise) | ((state.level < _CEILING * noise) & (risen | (count > criterion.most)))
        past_best = (length > state.best) & (feasible if criterion.bounded else overfitted)
        spent = state.level < attainable(0, z) ** 0.5 * noise.clamp_min(attainable(0, z) ** 0.5)
        done = past_best | spent | (feasible & (state.bound <= attainable(0, z)))
        state = state._replace(best=torch.minimum(length, state.best))
        return state, Checkpoint(z, state.level, length, done)


def entropy_path(problem: Problem, bound: Tensor, bounded: bool, nonnegative: bool) -> Solution:
    # The bound is enforced last: a refit is often within it long before the path is, and with fewer entries.
    found = _follow(problem, bound, False, nonnegative)
    if bounded and len(rows := (problem.squared_residual(found.z) > bound.square()).nonzero()[:, 0]):
        again = _follow(problem.select(rows), bound[rows], True, nonnegative)
        found.put(rows, again._replace(iterations=again.iterations + found.iterations[rows]))
    return found


def _follow(problem: Problem, bound: Tensor, bounded: bool, nonnegative: bool) -> Solution:
    z = problem.b.new_zeros(problem.unit.shape)
    unseen = torch.full_like(bound, math.inf)
    level = problem.largest_correlation(z)
    state = _State(start_descent(problem, z), level, torch.zeros_like(problem.unit), bound, unseen)
    path = iterate(_Path(DescriptionLength(problem, bounded), nonnegative), problem, state, _STEPS, _PERIOD)
    fit = Refit(nonnegative).on_support(problem, path.z)
    status = torch.where(path.status == Status.NOT_FINITE, path.status, fit.status)
    return Solution(fit.z, status, path.iterations + fit.iterations, torch.zeros_like(bound))
