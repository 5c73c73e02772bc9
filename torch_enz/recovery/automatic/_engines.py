"""Which engine `recover` uses. A step of the dense one factorises a matrix, at a cost of min(m, n)²·n products."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..._numerics import widest, without_autograd_records
from ...operators._base import Operator
from ..core._chunks import chunks
from ..core._problem import Problem, with_unit_columns
from ..core._result import Solution
from ._search import Search
from ._sparse_coding import TRIALS, SparseCoding

Engine = Callable[[Problem, Tensor], Solution]
ENGINES = ("auto", "dense", "matrix-free")
DEPTH = 8  # the shrunk estimates keep this many times the vectors that a sparse search does

_ALWAYS = 2**22  # products up to which the dense engine is about as fast, in any batch
_ALONE = 2**25  # for the whole batch, up to which calls cost more than arithmetic, and the dense engine makes fewer
# Up to these it takes some seconds and fits in memory. With more rows, the search by blocks does as well far sooner.
_AFFORDABLE, _ENTRIES, _SIDE = 2**31, 2**25, 640


def affordable(engine: str, m: int, n: int) -> bool:
    """Whether the dense engine may be used."""
    small = min(m, n) <= _SIDE and min(m, n) ** 2 * n <= _AFFORDABLE and m * n <= _ENTRIES
    return engine == "dense" or (engine == "auto" and small)


def plan(search: Search, engine: str, A: Operator, batch: int) -> tuple[Engine, bool]:
    """The function that solves a chunk, and whether it needs A as a matrix from the start."""
    products = min(A.shape) ** 2 * A.shape[1]
    if not affordable(engine, *A.shape):
        return search.run, False
    if search.only_sparse and A._batch is None and batch > TRIALS:
        return partial(_dense, SparseCoding(search).run), True
    if engine == "dense" or products <= _ALWAYS or products * batch <= _ALONE:
        return partial(_dense, search.run), True
    return partial(_dense_on_doubt, search), False


def factored(problem: Problem, bound: Tensor) -> tuple[Problem, Tensor]:
    """As the dense engine takes them."""
    wide = widest(bound.device)
    return problem.to(wide).compressed(), bound.to(wide)


def _dense(solve: Engine, problem: Problem, bound: Tensor) -> Solution:
    problem, bound = factored(problem, bound)
    with without_autograd_records(own_code_only=True):
        return solve(problem, bound)


def _dense_on_doubt(search: Search, problem: Problem, bound: Tensor) -> Solution:
    (m, n), (found, doubted) = problem.A.shape, search.sparse(problem, bound)
    for rows in chunks(doubted.nonzero()[:, 0], m * n):
        part = problem.select(rows)
        matrix, factors = with_unit_columns(part.A, part.b, dense=True)  # an operator's norms were estimates
        again = _dense(search.run, part._replace(A=matrix, unit=part.unit * factors), bound[rows])
        found.put(rows, again._replace(z=again.z * factors, iterations=again.iterations + found.iterations[rows]))
    return found
