"""One run of a solver on a chunk of the batch: what is done at each check, and the history."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._utils._numerics import widest
from ...measures._counts import enz
from ...measures._magnitudes import energy, floored
from ..core._iteration import Checkpoint, attainable, iterate, take
from ..core._result import Solution
from ._scaled_problem import ScaledProblem

if TYPE_CHECKING:
    from ._base import Solver

_COUNTS = ("problem", "iteration", "inner_iterations")  # the fields of a record that are integers


class _State(NamedTuple):
    own: Any  # the solver's
    before: Tensor  # x before the step that a check follows


class Run:
    def __init__(self, solver: "Solver") -> None:
        self.solver = solver
        self.steps = 0
        self.tables: list[Tensor] = []  # one for each check, with a row for each problem; they stay on the device

    def solve(self, problem: ScaledProblem, x: Tensor) -> Solution:
        state = _State(self.solver.start(problem, x), x)
        if len(x) > 1:  # a state that cannot be split fails now, and not only when some problem finishes early
            take(state, problem._places[:0], len(x))
        found = iterate(self, problem, state, self.solver.max_iter, self.solver.check_every, ScaledProblem._select)
        return found._replace(history=tuple(self.tables))

    def _step(self, problem: ScaledProblem, state: _State, iteration: int) -> _State:
        self.steps = iteration + 1
        # Looking early finds a wrong shape before the next step trips over it.
        if self.steps <= 2 or self.steps % self.solver.check_every == 0 or self.steps == self.solver.max_iter:
            state = state._replace(before=self._solution(problem, state).clone())  # a step may work in place
        return state._replace(own=self.solver.step(problem, state.own))

    def _review(self, problem: ScaledProblem, state: _State) -> tuple[_State, Checkpoint]:
        solver = self.solver
        x = self._solution(problem, state)
        change = (energy(x - state.before) / floored(energy(x))).sqrt()
        remaining = solver.remaining(problem, state.own, change).reshape(-1, 1)
        done = remaining <= attainable(solver.tol, problem.b)
        objective = solver.objective(problem, state.own).reshape(-1, 1)
        stopped = torch.zeros_like(done)
        if solver.history or solver.callback is not None:
            table = self._table(problem, state.own, x, objective, change)
            self.tables += [table] if solver.history else []
            stopped = stopped if solver.callback is None else self._call_back(problem, table, x)
        merit = objective if solver._keeps_best() else torch.full_like(objective, -self.steps)
        merit = merit.masked_fill(done | stopped, -math.inf).masked_fill((remaining + objective).isnan(), math.nan)
        return state, Checkpoint(x, problem._lam, merit, done, stopped)

    def _solution(self, problem: ScaledProblem, state: _State) -> Tensor:
        x = self.solver.solution(problem, state.own)
        if not isinstance(x, Tensor) or x.shape != problem.unit.shape:
            raise ValueError(
                f"{type(self.solver).__name__} must give an x of shape {tuple(problem.unit.shape)}, with a row for each"
                f" problem, got {tuple(x.shape) if isinstance(x, Tensor) else x!r}: check start, step and solution"
            )
        return x

    def _table(self, problem: ScaledProblem, own: Any, x: Tensor, objective: Tensor, change: Tensor) -> Tensor:
        """The fields of the solver's record, in the caller's units. Those beyond the usual ones are in its state."""
        size = problem.size.to(widest(x.device))
        columns = [
            problem._places[:, None],
            torch.full_like(size, self.steps),
            objective * size * size,
            problem._data.squared_residual(x).sqrt() * size,
            enz(problem._inputs.as_vectors(x * problem.unit), dim=1)[:, None],
            change,
        ]
        columns += [getattr(own, name) for name in self.solver._record._fields[len(columns) :]]
        return torch.cat([column.to(size.dtype) for column in columns], 1)

    def _call_back(self, problem: ScaledProblem, table: Tensor, x: Tensor) -> Tensor:
        """Which problems the callback stops."""
        assert self.solver.callback is not None
        answers = problem._inputs.as_vectors((x * problem.unit).to(problem._inputs.b.dtype))
        verdicts = map(self.solver.callback, _records(self.solver._record, table), answers)
        return torch.tensor([[_is_true(verdict)] for verdict in verdicts], device=x.device)


def history(record: Any, tables: tuple[Tensor, ...]) -> tuple[Any, ...]:
    """All the records, problem by problem, with one copy from the device."""
    if not tables:
        return ()
    table = torch.cat(tables)
    return _records(record, table[table[:, 0].argsort(stable=True)])


def _records(record: Any, table: Tensor) -> tuple[Any, ...]:
    columns = [
        map(int, values) if name in _COUNTS else values for name, values in zip(record._fields, table.T.tolist())
    ]
    return tuple(map(record, *columns))


def _is_true(verdict: Any) -> bool:
    """A comparison of tensors counts. A number, such as a logger may return, does not."""
    return verdict is True or (str(getattr(verdict, "dtype", "")).endswith("bool") and bool(verdict))
