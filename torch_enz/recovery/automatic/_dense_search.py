"""`recover` on a matrix: reweighting ranks the columns, and the best least-squares fit on them is kept."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics import widest
from ...operators._matrices import Dense
from ..core._iteration import Checkpoint, iterate
from ..core._problem import Problem
from ..core._result import Solution, Status
from ..core._ridge import weighted_gram
from ._description_length import DescriptionLength, count_of, squared_residual_of
from ._expectation_propagation import Reweighting, Ridge
from ._nested_fits import best_fit

_SWEEP = 5  # steps: one on all columns, then the rest on the likeliest
_LIKELIEST = 2  # times m
_SWEEPS = 12
_POLISHES = 6


class _State(NamedTuple):
    ridge: Ridge
    gram: Tensor
    last: Tensor  # the description length at the last review
    bound: Tensor
    rows: Tensor


class _Search:
    def __init__(self, precise: Problem, criterion: DescriptionLength, nonnegative: bool) -> None:
        self.precise, self.criterion, self.nonnegative = precise, criterion, nonnegative
        self.reweighting = Reweighting(criterion, nonnegative)

    def run(self, rows: Tensor, bound: Tensor, precision: torch.dtype) -> Solution:
        problem, vague = self.precise.select(rows).to(precision), 0.1 / self.criterion.m
        zeros = problem.b.new_zeros(problem.unit.shape)
        ridge = Ridge(torch.full_like(problem.unit, vague), zeros, zeros, torch.full_like(problem.size, vague))
        gram = weighted_gram(problem.matrix(), ridge.variances)
        state = _State(ridge, gram, torch.full_like(bound, math.inf), bound, rows)
        solution = iterate(self, problem, state, _SWEEPS, period=2)
        return solution._replace(z=self.polish(rows, solution.z, bound), iterations=solution.iterations * _SWEEP)

    def polish(self, rows: Tensor, z: Tensor, bound: Tensor) -> Tensor:
        """Refit while that helps. With little noise, each pass finds entries smaller than the last did."""
        precise, moving = self.precise.select(rows), torch.arange(len(rows), device=rows.device)
        for _ in range(_POLISHES):
            refit = best_fit(precise.select(moving), z[moving], self.criterion, bound[moving], self.nonnegative)[0]
            changed = ((refit != 0) != (z[moving] != 0)).any(1)
            z[moving] = refit
            moving = moving[changed]
            if len(moving) == 0:
                break
        return z

    def keep_better(self, solution: Solution, rows: Tensor, rival: Tensor, bound: Tensor) -> None:
        precise, kept = self.precise.select(rows), solution.z[rows]
        old, new = (self.criterion.length_of(z, squared_residual_of(precise, z), bound) for z in (kept, rival))
        solution.z[rows] = torch.where(new < old, rival, kept)

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        ridge = self.reweighting.step(problem, state.ridge, state.gram)
        m, n = problem.A.shape
        likely = ridge.variances.topk(min(n, _LIKELIEST * m), sorted=False).indices
        columns = problem.columns(likely)
        # The other columns are a background of noise, which fades as fast as the typical likely column does.
        background = weighted_gram(problem.matrix(), ridge.variances.scatter(1, likely, 0))
        narrow = problem._replace(A=Dense(columns), b=problem.b - problem.A(ridge.centre.scatter(1, likely, 0)))
        part = Ridge._make([*(whole.gather(1, likely) for whole in ridge[:3]), ridge.noise])
        start, gram = part.variances, weighted_gram(columns, part.variances).add_(background)
        for _ in range(_SWEEP - 1):
            part = self.reweighting.step(narrow, part, gram)
            fade = (part.variances / start).median(1, keepdim=True).values.clamp_max(1)
            gram = weighted_gram(columns, part.variances).addcmul_(background, fade[..., None])
        ridge = ridge._replace(variances=ridge.variances * fade)
        ridge = Ridge._make([*(whole.scatter(1, likely, new) for whole, new in zip(ridge[:3], part)), part.noise])
        return state._replace(ridge=ridge, gram=gram)

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        precise = self.precise.select(state.rows)
        z, length = best_fit(precise, state.ridge.estimate, self.criterion, state.bound, self.nonnegative)
        agreed, exact = (length - state.last).abs() < 1, squared_residual_of(precise, z) < 1e-26
        return state._replace(last=length), Checkpoint(z, torch.zeros_like(length), length, agreed | exact)


def dense_search(problem: Problem, bound: Tensor, criterion: DescriptionLength, nonnegative: bool) -> Solution:
    """Search in float32, which is twice as fast; go again in float64 where the noise is too fine for it."""
    wide = widest(bound.device)
    precise, bound = problem.to(wide).compressed(), bound.to(wide)
    # The bound is enforced last: the way to a fit within it leads over sparse fits outside it.
    search = _Search(precise, DescriptionLength(problem, False, criterion.entry_cost), nonnegative)
    everyone = torch.arange(len(bound), device=bound.device)
    solution = search.run(everyone, bound, torch.float32)

    if criterion.m >= criterion.n:  # plain least squares then ranks well, also where x is far from sparse
        full = torch.linalg.solve_ex(precise.matrix(), precise.b[..., None])[0][..., 0]
        search.keep_better(solution, everyone, search.polish(everyone, full, bound), bound)

    squared_residual = squared_residual_of(precise, solution.z)
    too_fine = (squared_residual < 1e-5 * math.sqrt(criterion.m)) | ((bound < 1e-3) & criterion.bounded)
    unfinished = (too_fine | (solution.status == Status.NOT_FINITE)) & ~criterion.within(squared_residual, bound)
    rows = unfinished.nonzero()[:, 0]
    if len(rows) and wide != torch.float32:
        again = search.run(rows, bound[rows], wide)
        search.keep_better(solution, rows, again.z, bound[rows])
        solution.iterations[rows] += again.iterations
    z = solution.z
    if criterion.bounded:
        z, _ = best_fit(precise, z + precise.correlation(z), criterion, bound, nonnegative)
    lam = search.reweighting.strength * criterion.variance(squared_residual_of(precise, z), count_of(z), bound)
    # The steps are a search, not a limit: however it ended, the best fit seen stands or falls by the verdict.
    return criterion.verdict(precise, solution._replace(z=z, lam=lam, status=torch.zeros_like(solution.status)), bound)
