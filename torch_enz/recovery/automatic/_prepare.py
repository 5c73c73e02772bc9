"""The stages around `recover`'s search: its engine, the rows that count, the bound, and the unpenalized columns.

A step of the dense engine factorises a matrix, at a cost of min(m, n)²·n products.

With ``kind="sparse"``, many signals under one matrix get forward selection, and the full search only while that pays.
On signals that are compressible and noisy, such as patches of images, the full search costs a hundred times as much and
finds nothing better. On exactly sparse ones with many nonzeros it finds what forward selection misses. The fits
themselves do not tell the two cases apart, so the search is tried on a few at a time.

If it is given up while most fits are ambiguous, the signals are taken to be compressible. What such a fit leaves is
then partly signal, and its entries need to prove less than those of an exactly sparse x.
"""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..._utils._numerics import widest, without_autograd_records
from ...measures._magnitudes import floored
from ...operators._base import Operator
from ..core._chunks import chunks, solve_in_chunks
from ..core._inputs import Inputs
from ..core._iteration import put, take
from ..core._measurements import measurement_weights
from ..core._problem import Problem, with_unit_columns
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength
from ..core.fits._forward_selection import forward_selection
from ._groups import GroupSearch
from ._search import Fit, Search, rounding
from ._structure import Structure
from ._unpenalized import Engine, solve_with_unpenalized

TRIALS = 16  # the search goes on while it mends at least one fit in so many
_MENDED = 2.0  # the factor by which it must lower the prediction error for that
_LENIENT_COST = -1.5  # of an entry in the description length: at −2, noisy patches get far more entries
ENGINES = ("auto", "dense", "matrix-free")
_DEPTH = 16  # about the vectors that a step keeps for each problem
_SELECTIONS = 6  # forward selection keeps so much less than a ridge, and takes so many times the signals at once

_ALWAYS = 2**22  # products up to which the dense engine is about as fast, in any batch
_ALONE = 2**25  # for the whole batch, up to which calls cost more than arithmetic, and the dense engine makes fewer
# Up to these it takes some seconds and fits in memory. With more rows, the search by blocks does as well far sooner.
_AFFORDABLE, _ENTRIES, _SIDE = 2**31, 2**25, 640


class SparseCoding:
    """It serves one call of `recover`, and counts the searches over all the chunks of the batch."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.trials_left = TRIALS

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        search = self.search
        z = forward_selection(problem, DescriptionLength(problem, search.bounded), bound, search.nonnegative)
        fit = search.judged(problem, bound, z, z.count_nonzero(1)[:, None])
        feasible = search.feasible(problem, bound, z)
        self._search(problem, bound, fit, (~feasible).nonzero()[:, 0])
        waiting = (fit.ambiguous & feasible).nonzero()[:, 0]
        # The worst fits are the likeliest to have missed something.
        waiting = waiting[fit.estimate.noise[waiting, 0].argsort(descending=True)]
        while self.trials_left and len(waiting):
            rows, waiting = waiting.tensor_split([self.trials_left])
            self.trials_left += TRIALS * self._search(problem, bound, fit, rows) - len(rows)
        if not search.bounded and 2 * len(waiting) > len(bound):
            part = problem.select(waiting)
            lenient = DescriptionLength(part, False, _LENIENT_COST)
            z = forward_selection(part, lenient, bound[waiting], search.nonnegative)
            put(fit, waiting, search.judged(part, bound[waiting], z, fit.iterations[waiting]))
        return search.answer(problem, bound, fit.estimate, fit.iterations)

    def _search(self, problem: Problem, bound: Tensor, fit: Fit, places: Tensor) -> int:
        """Replace some of the fits by those of the full search, and count the ones that it mends."""
        mended = 0
        for rows in chunks(places, problem.footprint()):
            old = take(fit, rows, len(bound))
            new = self.search.first_fit(problem.select(rows), bound[rows])
            gain = (old.estimate.prediction_error / new.estimate.prediction_error).nan_to_num(_MENDED)[:, 0]
            mended += int((gain > _MENDED).sum())
            better = (gain > 1).nonzero()[:, 0]
            put(fit, rows[better], take(new, better, len(rows)))
            fit.iterations[rows] = old.iterations + new.iterations
        return mended


class Plan(NamedTuple):
    engine: Engine  # solves a chunk
    dense: bool  # whether it needs A as a matrix from the start
    factor: int = 1  # by which its chunks may be larger than those of a ridge


def solve_measured(
    inputs: Inputs, structure: Structure, plan: Plan, allowed: Tensor | None
) -> tuple[Solution, Tensor | None]:
    """The findings in the caller's units, and the weights that the rows got. ``allowed`` (B, 1) bounds the residual."""
    weights, unexplainable = measurement_weights(inputs, keep_norm=allowed is not None)
    bounds = 0 * unexplainable
    if allowed is not None:
        bounds = allowed * (1 - (unexplainable / floored(allowed)).square()).clamp_min(0).sqrt()

    def solve(problem: Problem, rows: Tensor) -> Solution:
        bound = (bounds[rows] / problem.size).maximum(rounding(problem))
        return solve_with_unpenalized(plan.engine, structure.unpenalized, problem, bound, allowed is not None)

    found = solve_in_chunks(
        inputs._replace(weights=weights),
        solve,
        dense=plan.dense,
        noise_norm=bounds if structure.unpenalized is None else None,  # those are fitted even to a b within the bound
        depth=_DEPTH,
        factor=plan.factor,
        together=structure.joint,
    )
    if allowed is not None:
        found.status.masked_fill_(unexplainable > allowed, Status.INFEASIBLE)
    return found, weights


def affordable(engine: str, m: int, n: int) -> bool:
    """Whether the dense engine may be used."""
    small = min(m, n) <= _SIDE and min(m, n) ** 2 * n <= _AFFORDABLE and m * n <= _ENTRIES
    return engine == "dense" or (engine == "auto" and small)


def plan(search: Search, structure: Structure, engine: str, A: Operator, batch: int) -> Plan:
    if structure.labels is not None:
        return either(GroupSearch(search, structure.labels, structure.joint).run, affordable(engine, *A.shape))
    if not affordable(engine, *A.shape):
        return either(search.run, dense=False)
    if search.only_sparse and A.problem_count is None and batch > TRIALS:
        return either(SparseCoding(search).run, dense=True)._replace(factor=_SELECTIONS)
    if engine == "dense" or cheap(*A.shape, batch):
        return either(search.run, dense=True)
    return Plan(partial(_dense_if_ambiguous, search), dense=False)


def cheap(m: int, n: int, batch: int) -> bool:
    """Whether the dense engine is about as fast as the matrix-free one."""
    products = min(m, n) ** 2 * n
    return products <= _ALWAYS or products * batch <= _ALONE


def either(solve: Engine, dense: bool) -> Plan:
    """A method that works in both engines, in one of them."""
    return Plan(partial(_dense, solve) if dense else solve, dense)


def _dense(solve: Engine, problem: Problem, bound: Tensor) -> Solution:
    wide = widest(bound.device)
    problem = problem.to(wide).compressed()
    with without_autograd_records(own_code_only=True):
        return solve(problem, bound.to(wide))


def _dense_if_ambiguous(search: Search, problem: Problem, bound: Tensor) -> Solution:
    fit = search.first_fit(problem, bound)
    found = search.answer(problem, bound, fit.estimate, fit.iterations)
    for rows in chunks(fit.ambiguous.nonzero()[:, 0], problem.A.shape[0] * problem.A.shape[1]):
        part = problem.select(rows)
        matrix, factors = with_unit_columns(part.A, part.b, dense=True)  # an operator's norms were estimates
        again = _dense(search.run, part._replace(A=matrix, unit=part.unit * factors), bound[rows])
        found.put(rows, again._replace(z=again.z * factors, iterations=again.iterations + found.iterations[rows]))
    return found
