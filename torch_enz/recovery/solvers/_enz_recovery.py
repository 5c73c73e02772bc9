"""Algorithm 1 of the paper."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._checks import check_count, check_number
from ...measures._counts import enz
from ...measures._magnitudes import direction, energy, floored
from ...penalties._base import Penalty
from ...penalties._normalized import RenyiPenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import OuterStep, Solution, Status
from ._base import Solver

_LAM = 5e-3  # times ‖b‖² / √m
_HISTORY = 8  # each L-BFGS iteration reads about twice this many scalars from the device
_FAINT_SMOOTHING = 0.1  # n·√ε over C: below it the smoothed zeros weigh too little to mislead the normalized entropy
_LEAST_LAM = 1e-8  # the objective is divided by λ, but by no less
_STALLED = 1e-12  # a change of the objective that ends L-BFGS; the gradient should end it first


class ENZRecovery(Solver):
    """The paper's Algorithm 1: L-BFGS on ½‖Ax − b‖² + λ·Σ h(√(xᵢ² + ε) / C), with h(z) = z − z ln z.

    After each inner solve C becomes ‖x‖₂ and ε shrinks by γ. It starts from the least-norm solution, and
    solves the problems of a batch one by one. :func:`recover` is faster and more accurate.

    Args:
        lam: λ in the caller's units, a number or one for each problem. The default, 0.005·‖b‖²/√m, suits
            noise of a few percent.
        gamma: γ, in (0, 1).
        eps: The first ε, in units where ‖b‖ and the columns have norm 1.
        alpha: The Rényi order; at most 1 unless ``normalized``.
        normalized: Penalise the normalized entropy in bits, as section 5 first states the problem, once ε is small.
        normalize_columns: Measure each xᵢ times the norm of its column. ``False`` is the printed algorithm.
        tol, inner_tol: τ_out on the relative change of x, and τ_in on the largest entry of the gradient / λ.
        max_iter, inner_max_iter: The budgets of outer steps, and of L-BFGS iterations in each.
        x0: The start; it may also be given to the call.
        callback: Gets each :class:`OuterStep` and the current x. Returning ``True`` stops that problem.
        progress: Show a progress bar.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=5, noise=0.01, seed=0)
        >>> result = te.ENZRecovery()(A, b)
        >>> bool(result.converged), bool((result.x - x).norm() < 0.05 * x.norm())
        (True, True)
    """

    def __init__(
        self,
        lam: Any = None,
        *,
        gamma: float = 0.3,
        eps: float = 1e-2,
        alpha: float = 1.0,
        normalized: bool = False,
        normalize_columns: bool = True,
        tol: float = 1e-3,
        inner_tol: float = 1e-3,
        max_iter: int = 100,
        inner_max_iter: int = 80,
        x0: Any = None,
        callback: Callable[[OuterStep, Tensor], bool | None] | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(lam, max_iter, tol, x0=x0)
        self.gamma = check_number("gamma", gamma)
        if not 0 < self.gamma < 1:
            raise ValueError(f"gamma must be in (0, 1), got {self.gamma:g}")
        self.eps = check_number("eps", eps, positive=True)
        self.alpha = check_number("alpha", alpha, positive=True, finite=False)
        if self.alpha > 1 and not normalized:
            raise ValueError(f"alpha above 1 needs normalized=True, got alpha={self.alpha:g}")
        self.normalized = normalized
        self.normalize_columns = normalize_columns
        self.inner_tol = check_number("inner_tol", inner_tol)
        self.inner_max_iter = check_count("inner_max_iter", inner_max_iter)
        self.callback = callback
        self.progress = progress

    def _default_lam(self, problem: Problem) -> Tensor:
        return torch.full_like(problem.size, _LAM / math.sqrt(problem.rows))

    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        z, history, outcomes = z.clone(), list[OuterStep](), []
        with tqdm(desc="ENZRecovery", unit=" outer steps", disable=not self.progress) as bar:
            for i, (row, weight) in enumerate(zip(rows.tolist(), lam[:, 0].tolist())):
                # One optimizer for a batch would share its step length and its stopping test.
                one = problem.select(rows.new_full((1,), i))
                z[i : i + 1], status, steps = self._outer_loop(one, weight, z[i : i + 1], row, bar)
                history += steps
                outcomes.append((status, len(steps)))
        statuses, iterations = rows.new_tensor(outcomes).split(1, dim=1)
        return Solution(z, statuses, iterations, lam, tuple(history))

    def _outer_loop(
        self, problem: Problem, lam: float, z: Tensor, row: int, bar: Any
    ) -> tuple[Tensor, Status, list[OuterStep]]:
        weights = (
            torch.ones_like(problem.unit) if self.normalize_columns else problem.unit / floored(problem.unit.mean())
        )
        if not z.any():  # C would be 0. From zero, L-BFGS stays in the row space and finds the least norm.
            z, _, _ = self._inner_loop(problem, z, lam, None, weights)
        steps: list[OuterStep] = []
        tol, size, eps = attainable(self.tol, z), float(problem.size), self.eps
        for iteration in range(1, self.max_iter + 1):
            scale = float(energy(z * weights).sqrt())
            if scale == 0:  # b is orthogonal to every column
                return z, Status.CONVERGED, steps
            # Under heavy smoothing x barely moves, so the paper's stopping test alone could end too soon; and
            # the normalized entropy then falls by inflating x, so the surrogate leads the way for it.
            sharp = math.sqrt(eps) <= tol * scale
            penalty: Penalty = (
                RenyiPenalty(self.alpha, log=True, eps=eps)
                if self.normalized and (sharp or math.sqrt(eps) * z.numel() <= _FAINT_SMOOTHING * scale)
                else UnnormalizedEntropyPenalty(scale, alpha=min(self.alpha, 1), eps=eps)
            )
            new, objective, inner = self._inner_loop(problem, z, lam, penalty, weights)
            if not math.isfinite(objective):
                return z, Status.NOT_FINITE, steps
            change, z = float(energy((new - z) * weights).sqrt()) / scale, new
            x, residual = (z * problem.unit)[0], float(energy(problem.A(z) - problem.b).sqrt())
            step = OuterStep(
                row, iteration, objective * size**2, residual * size, float(enz(x)), change, scale, eps, inner
            )
            steps.append(step)
            bar.update()
            if self.callback is not None and self.callback(step, x) is True:
                return z, Status.STOPPED, steps
            if change <= tol and sharp:
                return z, Status.CONVERGED, steps
            eps = max(eps * self.gamma, (attainable(0, z) * scale / 2) ** 2)
        return z, Status.BUDGET, steps

    def _inner_loop(
        self, problem: Problem, start: Tensor, lam: float, penalty: Penalty | None, weights: Tensor
    ) -> tuple[Tensor, float, int]:
        """The minimiser, its objective and the iterations spent. A new objective needs a new optimizer."""
        z = start.clone()
        boost = 1 / min(max(lam, _LEAST_LAM), 1)  # torch's stopping and curvature tests are absolute
        optimizer = torch.optim.LBFGS(
            [z],
            max_iter=self.inner_max_iter,
            max_eval=3 * self.inner_max_iter + 25,
            tolerance_grad=self.inner_tol,
            tolerance_change=_STALLED,
            history_size=_HISTORY,
            line_search_fn="strong_wolfe",
        )

        @torch.no_grad()
        def objective() -> Tensor:
            residual = problem.A(z) - problem.b
            value, gradient = energy(residual).sum() / 2, problem.A.adjoint(residual)
            if penalty is not None:
                cost, slope = penalty._value_and_slope(z * weights, None, penalty.eps)
                value = value + lam * cost
                gradient = gradient + lam * weights * slope * direction(z * weights, penalty.eps)
            z.grad = (boost * gradient).contiguous()
            return boost * value

        optimizer.step(objective)
        return z.detach(), float(objective()) / boost, optimizer.state[z]["n_iter"]
