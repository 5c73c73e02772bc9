"""The base class of the solvers."""

import copy
import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._utils._checks import check_count, check_number
from ..._utils._numerics import plain_arithmetic, widest
from ..._utils._progress import Progress
from ...operators._base import Operator
from ...penalties._base import Penalty, check_penalty
from ...penalties._classic import L1Penalty
from ..core._chunks import solve_in_chunks
from ..core._implicit import Optimality, with_gradient
from ..core._inputs import Inputs, check_levels, read_inputs
from ..core._problem import Problem
from ..core._report import report
from ..core._result import RecoveryResult, Solution, Step
from ._run import Run, history
from ._scaled_problem import ScaledProblem

Callback = Callable[[Any, Tensor], Any]
SolverClass = TypeVar("SolverClass", bound=type)


class Solver(ABC):
    """The base class of iterative solvers for ½‖Ax − b‖² + λ·penalty(x), or for any other model of a sparse x.

    A subclass defines :meth:`step`, and :meth:`start` if it keeps more than x. Both get a :class:`ScaledProblem`. The
    base class checks and scales the input, cuts a batch into chunks, stops each problem on its own, and keeps the
    history. A subclass that factorises A sets the attribute ``needs_matrix`` to true. It then works in float64, and
    ``problem.A.form_matrix(problem.b)`` costs nothing.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        penalty: A :class:`Penalty`, which is applied to each problem's x. Its ``dim``, ``reduction`` and ``eps`` are
            not used. By default it is the ℓ1 norm.
        max_iter: The most steps to take.
        tol: The value of :meth:`remaining` at which a problem stops.
        nonnegative: Whether to keep x real and ≥ 0.
        real: Whether to keep x real although A or b is complex.
        differentiable: Whether gradients pass from x to b, A and a tensor ``lam``, by the optimality condition. The
            support of x and the penalty's own settings are held fixed; a C that is a norm of x follows x. Without
            a λ, x is taken to be the least-squares fit on its support.
        callback: A function that is called at each check for each problem, with the record that ``history`` gets
            and that problem's x. Returning ``True`` stops that problem.
        history: Whether the result keeps a record of each check of each problem.
        check_every: The number of steps from one check to the next. Each check makes the host wait for the device.
            With 1, the history has every step.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.
        TypeError: If ``penalty`` is not a :class:`Penalty`, or ``callback`` is not a function.

    Example:
        >>> class HeavyBall(te.Solver):
        ...     def start(self, problem, x):
        ...         return x, torch.zeros_like(x)
        ...     def step(self, problem, state):
        ...         x, velocity = state
        ...         new = problem.prox(x + 0.5 * problem.correlation(x) + 0.3 * velocity, 0.5)
        ...         return new, new - x
        >>> HeavyBall(lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x.round(decimals=4)
        tensor([2., 0.])
    """

    needs_matrix = False

    # A solver that was pickled without these attributes, or whose class sets them itself, finds them here.
    lam: Any = None
    penalty: Penalty | None = None
    max_iter = 10_000
    tol = 1e-6
    nonnegative = False
    real = False
    differentiable = False
    callback: Callback | None = None
    history = True
    check_every = 20
    progress: bool | None = None

    _x0: Any = None
    _takes_lam = True
    _record: Any = Step
    _chunk_factor = 1

    def __init__(
        self,
        lam: Any = None,
        *,
        penalty: Penalty | None = None,
        max_iter: int = 10_000,
        tol: float = 1e-6,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 20,
        progress: bool | None = None,
    ) -> None:
        if lam is not None:
            check_levels("lam", lam)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of a record and x, got {callback!r}")
        self.lam = lam
        self.penalty = None if penalty is None else check_penalty(penalty)
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = check_number("tol", tol)
        self.nonnegative = nonnegative
        self.real = real
        self.differentiable = differentiable
        self.callback = callback
        self.history = history
        self.check_every = check_count("check_every", check_every)
        self.progress = progress

    def start(self, problem: ScaledProblem, x: Tensor) -> Any:
        """Make the first state, which by default is x itself.

        A state is a tensor, or a tuple or a dict of tensors, operators and numbers. Finished problems are taken out of
        it, so the first axis of each tensor has the length B, or the length 1 if all problems share the tensor.

        Args:
            problem: The problems.
            x: Zeros, or the caller's ``x0`` in the problem's units, of shape (B, n).

        Returns:
            The state.
        """
        return x

    @abstractmethod
    def step(self, problem: ScaledProblem, state: Any) -> Any:
        """Take one step for all the problems. To be fast on a GPU, read no value of a tensor here.

        Args:
            problem: The problems that have not finished.
            state: What :meth:`start` or the last step returned.

        Returns:
            The next state.
        """

    def solution(self, problem: ScaledProblem, state: Any) -> Tensor:
        """Give the x that a state stands for. By default it is the first item of a tuple, or the item "x" of a dict.

        Args:
            problem: The problems that have not finished.
            state: Their state.

        Returns:
            A tensor of shape (B, n).
        """
        return state["x"] if isinstance(state, dict) else state[0] if isinstance(state, tuple | list) else state

    def remaining(self, problem: ScaledProblem, state: Any, change: Tensor) -> Tensor:
        """Say how far each problem is from converged. It stops once this is at most ``tol``.

        Args:
            problem: The problems that have not finished.
            state: Their state.
            change: The relative change of x in the last step, which is the default.

        Returns:
            A real tensor of shape (B, 1).
        """
        return change

    def objective(self, problem: ScaledProblem, state: Any) -> Tensor:
        """Give the objective for the history. By default it is the problem's own, at the state's x.

        Args:
            problem: The problems that have not finished.
            state: Their state.

        Returns:
            A real tensor of shape (B, 1), in the problem's units.
        """
        return problem.objective(self.solution(problem, state))

    def __call__(self, A: Any, b: Any, x0: Any = None) -> RecoveryResult:
        """Solve one problem, or a batch of them.

        Args:
            A: A matrix of shape (m, n) or (B, m, n), or any operator that :func:`recover` takes.
            b: The measurements, of shape (m,), (B, m) or (m, B). Masked entries are left out.
            x0: Where to start, in the shape of the answer. By default the solver chooses.

        Returns:
            A :class:`RecoveryResult`.

        Raises:
            ValueError: If the shapes do not match, A or b is not finite, or the adjoint of A is wrong.

        Warns:
            RecoveryWarning: If some problem did not converge, or its answer is not to be trusted.
        """
        real = self.real or self.nonnegative
        with plain_arithmetic():
            inputs = read_inputs(A, b, real=real, split=self._counts_parts())
            measured = self._measured(inputs)
            x0 = self._x0 if x0 is None else x0
            start = None if x0 is None else inputs.start(x0)
            lam = None if self.lam is None else inputs.per_problem("lam", self.lam)

            def solve(data: Problem, places: Tensor) -> Solution:
                problem = self._scaled_problem(inputs, data, places, lam)
                x = problem.b.new_zeros(problem.unit.shape) if start is None else problem._scaled(start)
                return self._solve(problem, x)

            with Progress(self.progress, type(self).__name__, "problems", len(inputs.b)):
                found = solve_in_chunks(
                    measured, solve, dense=self.needs_matrix, depth=self._depth(inputs.A), factor=self._chunk_factor
                )
            result = self._completed(report(inputs, found), found)
        if lam is not None:
            result = replace(result, lam=lam.reshape(result.lam.shape).clone())
        if self.differentiable:
            return with_gradient(result, inputs, self._optimality(measured, found.z, lam), A, b, real, self.lam)
        return result

    def path(self, A: Any, b: Any, lams: Iterable[Any]) -> list[RecoveryResult]:
        """Solve for each λ in turn, starting each time from the last answer.

        Args:
            A: A matrix of shape (m, n) or (B, m, n), or any operator that :func:`recover` takes.
            b: The measurements, of shape (m,), (B, m) or (m, B). Masked entries are left out.
            lams: The values of λ, the largest first.

        Returns:
            A list with one :class:`RecoveryResult` for each λ.

        Raises:
            TypeError: If the solver has no λ.
        """
        if not self._takes_lam:
            raise TypeError(f"{type(self).__name__} has no lam, and so no path: call it once for each setting instead")
        solver = copy.copy(self)
        results: list[RecoveryResult] = []
        for solver.lam in lams:
            results.append(solver(A, b, results[-1].x if results else None))
        return results

    def __repr__(self) -> str:
        parameters = inspect.signature(type(self)).parameters
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if name in parameters)
        return f"{type(self).__name__}({settings})"

    def _measured(self, inputs: Inputs) -> Inputs:
        """The inputs with weights for the rows that count."""
        return inputs

    def _completed(self, result: RecoveryResult, found: Solution) -> RecoveryResult:
        return replace(result, history=history(self._record, found.history))

    def _scaled_problem(self, inputs: Inputs, data: Problem, places: Tensor, lam: Tensor | None) -> ScaledProblem:
        if self._factorises(data.A):
            data = data.to(widest(places.device)).compressed()
        return ScaledProblem()._with(
            inputs=inputs,
            data=data,
            places=places,
            penalty=self.penalty or L1Penalty(),
            lam=torch.zeros_like(data.size) if lam is None else lam[places] / data.size / data.size,
            penalty_unit=data.unit,
            nonnegative=self.nonnegative,
        )

    def _solve(self, problem: ScaledProblem, x: Tensor) -> Solution:
        if self.lam is None and self.penalty is not None:
            raise TypeError(f"{type(self).__name__} needs a number for lam, got None; ENZRecovery chooses its own")
        return Run(self).solve(problem, x)

    def _optimality(self, inputs: Inputs, x: Tensor, lam: Tensor | None) -> Optimality:
        if lam is None:
            return Optimality(inputs.A, x, inputs.weights)
        return Optimality(inputs.A, x, inputs.weights, self.penalty or L1Penalty(), lam)

    def _factorises(self, A: Operator) -> bool:
        return self.needs_matrix

    def _counts_parts(self) -> bool:
        """Whether a complex entry counts as two real ones, under a map that is linear over the reals only."""
        return self.needs_matrix

    def _depth(self, A: Operator) -> int:
        """How many vectors of length n the largest temporary holds for each problem."""
        return 1

    def _keeps_best(self) -> bool:
        """Whether a run that does not converge gives its iterate of lowest objective, and not its last."""
        return self.penalty is not None and self.lam is not None


def with_shared_options(solver: SolverClass) -> SolverClass:
    """Add to a docstring the arguments that it leaves out, in the words of :class:`Solver`."""
    if solver.__doc__ and Solver.__doc__:
        text = inspect.cleandoc(solver.__doc__)
        entries = re.findall(r"^(    (\w+): .*\n(?:        .*\n)*)", inspect.cleandoc(Solver.__doc__), re.MULTILINE)
        parameters = inspect.signature(solver).parameters
        missing = "".join(entry for entry, name in entries if name in parameters and f"\n    {name}: " not in text)
        solver.__doc__ = text.replace("\nRaises:", missing + "\nRaises:", 1)
    return solver
