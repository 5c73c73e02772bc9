"""Which engine `recover` uses. A step of the dense one factorises a matrix, at a cost of min(m, n)²·n products."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..._numerics import widest, without_autograd_records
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


def plan(search: Search, engine: str, m: int, n: int, batch: int) -> tuple[Engine, bool]:
    """The function that solves a chunk, and whether it needs A as a matrix from the start."""
    if not affordable(engine, m, n):
        return search.run, False
    products, solve = min(m, n) ** 2 * n, SparseCoding(search).run if search.only_sparse else search.run
    if (
        engine == "dense"
        or products <= _ALWAYS
        or products * batch <= _ALONE
        or (search.only_sparse and batch > TRIALS)
    ):
        return partial(_dense, solve), True
    return partial(_dense_on_doubt, search, solve), False


def factored(problem: Problem, bound: Tensor) -> tuple[Problem, Tensor]:
    """As the dense engine takes them."""
    wide = widest(bound.device)
    return problem.to(wide).compressed(), bound.to(wide)


def _dense(solve: Engine, problem: Problem, bound: Tensor) -> Solution:
    problem, bound = factored(problem, bound)
    with without_autograd_records(own_code_only=True):
        return solve(problem, bound)


def _dense_on_doubt(search: Search, solve: Engine, problem: Problem, bound: Tensor) -> Solution:
    (m, n), (found, doubted) = problem.A.shape, search.sparse(problem, bound)
    for rows in chunks(doubted.nonzero()[:, 0], m * n):
        part = problem.select(rows)
        matrix, factors = with_unit_columns(part.A, part.b, dense=True)  # an operator's norms were estimates
        again = _dense(solve, part._replace(A=matrix, unit=part.unit * factors), bound[rows])
        found.put(rows, again._replace(z=again.z * factors, iterations=again.iterations + found.iterations[rows]))
    return found
