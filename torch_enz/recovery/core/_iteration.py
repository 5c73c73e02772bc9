"""The one loop of the batched solvers. Each problem stops on its own and leaves the batch."""

import math
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..._progress import note_progress
from ._problem import Problem
from ._result import Solution, Status

State = TypeVar("State", bound=tuple[Any, ...])

_ROUNDING = 30  # machine epsilons: what a product with A and a few sums lose, with a margin


class Checkpoint(NamedTuple):
    """A candidate z with its λ. The candidate of lowest merit is the answer. All but z are (B, 1)."""

    z: Tensor
    lam: Tensor
    merit: Tensor
    done: Tensor


def settled(z: Tensor, lam: Tensor, objective: Tensor, done: Tensor) -> Checkpoint:
    """A checkpoint where a converged iterate wins, and otherwise the lowest objective."""
    return Checkpoint(z, lam, objective.masked_fill(done, -math.inf), done)


class Method(Protocol[State]):
    """An iterative method. Its state is a named tuple of tensors, or of such tuples, with a row for each problem."""

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        """One iteration, with no host synchronisation."""

    def _review(self, problem: Problem, state: State) -> tuple[State, Checkpoint]:
        """The answer that the state stands for, and whether to stop."""


def take(state: State, index: Tensor) -> State:
    """Some rows of every tensor in a named tuple."""
    return type(state)(*(take(v, index) if isinstance(v, tuple) else v[index] for v in state))


def iterate(method: Method[State], problem: Problem, state: State, max_iter: int, period: int = 20) -> Solution:
    """Step, and review once in ``period`` steps. Only a review is followed by a host synchronisation."""
    status = torch.full_like(problem.size, Status.BUDGET, dtype=torch.int64)
    iterations = torch.zeros_like(status)
    rows = torch.arange(len(status), device=status.device)
    for start in range(0, max_iter, period):
        stop = min(start + period, max_iter)
        for iteration in range(start, stop):
            state = method._step(problem, state, iteration)
        state, seen = method._review(problem, state)
        note_progress(steps=stop - start)
        if start == 0:
            z, lam, merit = (
                torch.zeros_like(seen.z),
                torch.zeros_like(seen.lam),
                torch.full_like(seen.merit, math.inf),
            )
        broken = seen.merit.isnan() | ~seen.z.sum(-1, keepdim=True).isfinite()
        better = (seen.merit < merit[rows]) & ~broken
        for best, candidate in ((z, seen.z), (lam, seen.lam), (merit, seen.merit)):
            best[rows] = torch.where(better, candidate, best[rows])
        iterations[rows] = stop
        status[rows] = status[rows].masked_fill(seen.done, Status.CONVERGED).masked_fill(broken, Status.NOT_FINITE)
        going = (~(seen.done | broken)).nonzero()[:, 0]
        if len(going) == 0:
            break
        if len(going) < len(rows):
            rows, problem, state = rows[going], problem.select(going), take(state, going)
    return Solution(z, status, iterations, lam)


def attainable(tol: float, like: Tensor) -> float:
    """No tolerance below the rounding error of the working precision."""
    return max(tol, _ROUNDING * torch.finfo(like.dtype).eps)
