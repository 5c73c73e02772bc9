"""What the solver classes share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_count, check_number
from ..._numerics import plain_arithmetic
from ..._progress import Progress
from ..core._chunks import solve_in_chunks
from ..core._implicit import Optimality, with_gradient
from ..core._inputs import check_levels, read_inputs
from ..core._problem import Problem
from ..core._report import report
from ..core._result import RecoveryResult, Solution


class Solver(ABC):
    _dense = False
    _chunk_factor = 1
    differentiable = False
    progress: bool | None = None

    def __init__(
        self, lam: Any, max_iter: int, tol: float, nonnegative: bool, progress: bool | None, x0: Any = None
    ) -> None:
        if lam is not None:
            check_levels("lam", lam)
        self.lam = lam
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = check_number("tol", tol)
        self.nonnegative = nonnegative
        self.progress = progress
        self._x0 = x0

    def __call__(self, A: Any, b: Any, x0: Any = None) -> RecoveryResult:
        """Solve one problem, or a batch of them.

        Args:
            A: A matrix of shape (m, n) or (B, m, n), or any operator that :func:`recover` takes.
            b: The measurements, of shape (m,), (B, m) or (m, B). Masked entries are left out.
            x0: Where to start, in the shape of the answer. By default the solver chooses.

        Returns:
            A :class:`RecoveryResult`.

        Raises:
            ValueError: If the shapes do not match, or A or b is not finite.

        Warns:
            RecoveryWarning: If some problem did not converge.
        """
        with plain_arithmetic():
            inputs = read_inputs(A, b, real=self.nonnegative)
            x0 = self._x0 if x0 is None else x0
            start = None if x0 is None else inputs.start(x0)
            lam = None if self.lam is None else inputs.per_problem("lam", self.lam)

            def solve(problem: Problem, rows: Tensor) -> Solution:
                z = problem.b.new_zeros(problem.unit.shape)
                if start is not None:
                    z = torch.where(problem.unit > 0, start[rows] / problem.unit, 0)
                scaled_lam = self._default_lam(problem) if lam is None else lam[rows] / problem.size / problem.size
                solution = self._solve(problem, scaled_lam, z.clamp_min(0) if self.nonnegative else z, rows)
                return solution._replace(lam=scaled_lam)

            with Progress(self.progress, type(self).__name__, "problems", len(inputs.b)):
                found = solve_in_chunks(inputs, solve, dense=self._dense, factor=self._chunk_factor)
            result = report(inputs, found)
        if lam is not None:
            result = replace(result, lam=lam.reshape(result.lam.shape).clone())
        if self.differentiable and lam is not None:
            condition = Optimality(inputs.A, found.z, inputs.weights, vars(self)["penalty"], lam)
            return with_gradient(result, inputs, condition, A, b, self.nonnegative, self.lam)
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
            raise TypeError(f"{type(self).__name__} has no lam, and so no path: call it once for each k instead")
        solver, results = copy.copy(self), list[RecoveryResult]()
        for solver.lam in lams:
            results.append(solver(A, b, results[-1].x if results else None))
        return results

    _takes_lam = True

    def _default_lam(self, problem: Problem) -> Tensor:
        raise TypeError(f"{type(self).__name__} needs a number for lam, got None; recover() chooses its own")

    @abstractmethod
    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        """Solve one chunk from ``z``, in its units. ``rows`` are its places in the caller's batch."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({settings})"
