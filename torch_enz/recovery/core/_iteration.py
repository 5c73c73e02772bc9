"""The one loop of the batched solvers. Each problem stops on its own and leaves the batch."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..._utils._progress import note_progress
from ...operators._base import Operator
from ._problem import Problem
from ._result import Solution, Status

State = TypeVar("State", bound=tuple[Any, ...])
Problems = TypeVar("Problems", contravariant=True)

_ROUNDING = 30  # machine epsilons: what a product with A and a few sums lose, with a margin


class Checkpoint(NamedTuple):
    """A candidate z with its λ. The candidate of lowest merit is the answer. All but z are (B, 1)."""

    z: Tensor
    lam: Tensor
    merit: Tensor
    done: Tensor
    stopped: Tensor | None = None  # by the caller


def settled(z: Tensor, lam: Tensor, objective: Tensor, done: Tensor) -> Checkpoint:
    """A checkpoint where a converged iterate wins, and otherwise the lowest objective."""
    return Checkpoint(z, lam, objective.masked_fill(done, -math.inf), done)


class Method(Protocol[Problems, State]):
    """An iterative method. Its state is a named tuple of tensors, or of such tuples, with a row for each problem."""

    def _step(self, problem: Problems, state: State, iteration: int) -> State:
        """One iteration, with no host synchronisation."""

    def _review(self, problem: Problems, state: State) -> tuple[State, Checkpoint]:
        """The answer that the state stands for, and whether to stop."""


def take(state: Any, index: Tensor, count: int) -> Any:
    """The part of the state of ``count`` problems that belongs to some of them."""
    if isinstance(state, Tensor):
        if state.shape[:1] not in ((), (1,), (count,)):
            raise ValueError(
                f"a tensor in a solver's state must have a row for each of the {count} problems, got shape"
                f" {tuple(state.shape)}: give one that they share a first axis of length 1"
            )
        return state[index] if state.shape[:1] == (count,) else state
    if isinstance(state, Operator):
        return state.select_problems(index)
    if isinstance(state, dict):
        return {key: take(value, index, count) for key, value in state.items()}
    if isinstance(state, tuple | list):
        return getattr(state, "_make", type(state))(take(value, index, count) for value in state)
    if state is None or isinstance(state, numbers.Number | str):
        return state
    raise TypeError(f"a solver's state must be made of tensors, tuples and dicts, got {type(state).__name__}")


def put(state: Any, index: Tensor, part: Any) -> None:
    """The reverse of :func:`take`, in place, for tensors and tuples of them."""
    if isinstance(state, Tensor):
        state[index] = part
    else:
        for whole, new in zip(state, part):
            put(whole, index, new)


def iterate(
    method: Method[Any, State],
    problem: Any,
    state: State,
    max_iter: int,
    period: int = 20,
    select: Callable[[Any, Tensor], Any] = Problem.select,
) -> Solution:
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
            z = torch.zeros_like(seen.z)
            lam = torch.zeros_like(seen.lam)
            merit = torch.full_like(seen.merit, math.inf)
        broken = seen.merit.isnan() | ~seen.z.sum(-1, keepdim=True).isfinite()
        better = (seen.merit < merit[rows]) & ~broken
        for best, candidate in ((z, seen.z), (lam, seen.lam), (merit, seen.merit)):
            best[rows] = torch.where(better, candidate, best[rows])
        iterations[rows] = stop
        outcome = status[rows].masked_fill(seen.done, Status.CONVERGED)
        if seen.stopped is not None:
            outcome = outcome.masked_fill(seen.stopped, Status.STOPPED)
        status[rows] = outcome = outcome.masked_fill(broken, Status.NOT_FINITE)
        going = (outcome == Status.BUDGET).nonzero()[:, 0]
        if len(going) == 0:
            break
        if len(going) < len(rows):
            state = take(state, going, len(rows))
            problem = select(problem, going)
            rows = rows[going]
    return Solution(z, status, iterations, lam)


def attainable(tol: float, like: Tensor) -> float:
    """No tolerance below the rounding error of the working precision."""
    return max(tol, _ROUNDING * torch.finfo(like.dtype).eps)
