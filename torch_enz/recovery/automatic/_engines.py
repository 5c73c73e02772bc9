"""Which engine `recover` uses. A step of the dense one factorises a matrix, at a cost of min(m, n)²·n products."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..._numerics import widest, without_autograd_records
from ...operators._base import Operator
from ..core._chunks import chunks
from ..core._problem import Problem, with_unit_columns
from ..core._result import Solution
from ._search import Search
from ._sparse_coding import TRIALS, SparseCoding
from ._structure import Structure
from .structured._search import GroupSearch

Engine = Callable[[Problem, Tensor], Solution]
ENGINES = ("auto", "dense", "matrix-free")
DEPTH = 8  # the shrunk estimates keep this many times the vectors that a sparse search does

_ALWAYS = 2**22  # products up to which the dense engine is about as fast, in any batch
_ALONE = 2**25  # for the whole batch, up to which calls cost more than arithmetic, and the dense engine makes fewer
# Up to these it takes some seconds and fits in memory. With more rows, the search by blocks does as well far sooner.
_AFFORDABLE, _ENTRIES, _SIDE = 2**31, 2**25, 640


class Plan(NamedTuple):
    engine: Engine  # solves a chunk
    dense: bool  # whether it needs A as a matrix from the start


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
        return either(SparseCoding(search).run, dense=True)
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
    (m, n), (found, ambiguous) = problem.A.shape, search.sparse(problem, bound)
    for rows in chunks(ambiguous.nonzero()[:, 0], m * n):
        part = problem.select(rows)
        matrix, factors = with_unit_columns(part.A, part.b, dense=True)  # an operator's norms were estimates
        again = _dense(search.run, part._replace(A=matrix, unit=part.unit * factors), bound[rows])
        found.put(rows, again._replace(z=again.z * factors, iterations=again.iterations + found.iterations[rows]))
    return found
