"""Which engine `recover` uses. The dense one is the more accurate; a step of it costs min(m, n)²·n products."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from ..._numerics import in_func_transform, widest
from ..core._chunks import chunks
from ..core._problem import Problem, with_unit_columns
from ..core._result import Solution, Status
from ._search import Search

Engine = Callable[[Search, Problem, Tensor], Solution]
ENGINES = ("auto", "dense", "matrix-free")
DEPTH = 8  # the shrunk estimates keep this many times the vectors that a sparse search does

_ALWAYS = 2**22  # products up to which the dense engine is about as fast, in any batch
_ALONE = 2**25  # for the whole batch, up to which calls cost more than arithmetic, and the dense engine makes fewer
_ON_DOUBT = 2**28  # up to which it is about as fast at the shrunk estimates
_ON_FAILURE, _ENTRIES = 2**32, 2**25  # up to which it is affordable
_UNRESOLVED = 0.3  # α: a shrunk x this sparse may have a sparse fit that only the dense engine finds


def plan(engine: str, m: int, n: int, batch: int) -> Engine:
    products = min(m, n) ** 2 * n
    if engine == "matrix-free" or (engine == "auto" and (products > _ON_FAILURE or m * n > _ENTRIES)):
        return Search.run
    if engine == "dense" or products <= _ALWAYS or products * batch <= _ALONE:
        return dense
    return _dense_on_doubt if products <= _ON_DOUBT else _dense_on_failure


def worth_forming(engine: str, m: int, n: int) -> bool:
    """For a sparse fit that gets no second try."""
    return plan(engine, m, n, 1) in (dense, _dense_on_doubt)


def factored(problem: Problem, bound: Tensor) -> tuple[Problem, Tensor]:
    """As the dense engine takes them."""
    wide = widest(bound.device)
    return problem.to(wide).compressed(), bound.to(wide)


def dense(search: Search, problem: Problem, bound: Tensor) -> Solution:
    problem, bound = factored(problem, bound)
    # Inference mode is a fifth faster on small problems, and no code of the caller's runs in it.
    with nullcontext() if in_func_transform() else torch.inference_mode():
        return search.run(problem, bound)


def _dense_on_doubt(search: Search, problem: Problem, bound: Tensor) -> Solution:
    return _again_dense(search, problem, bound, *search.sparse(problem, bound))


def _dense_on_failure(search: Search, problem: Problem, bound: Tensor) -> Solution:
    found = search.run(problem, bound)
    assert found.alpha is not None
    failed = (found.status != Status.CONVERGED) & (found.status != Status.NOT_SPARSE)
    return _again_dense(search, problem, bound, found, failed | ((found.alpha > 0) & (found.alpha < _UNRESOLVED)))


def _again_dense(search: Search, problem: Problem, bound: Tensor, found: Solution, which: Tensor) -> Solution:
    m, n = problem.A.shape
    for rows in chunks(which.nonzero()[:, 0], m * n):
        part = problem.select(rows)
        matrix, factors = with_unit_columns(part.A, part.b, dense=True)  # an operator's norms were estimates
        again = dense(search, part._replace(A=matrix, unit=part.unit * factors), bound[rows])
        found.put(rows, again._replace(z=again.z * factors, iterations=again.iterations + found.iterations[rows]))
    return found
