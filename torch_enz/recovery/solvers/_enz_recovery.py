"""Algorithm 1 of the paper, preconditioned.

L-BFGS minimises the objective of `_smoothed_objective.py`; then C ← ‖x‖₂ and ε ← γ·ε, and so on. The penalty's
curvature grows without limit as ε falls, so L-BFGS runs in variables in which the Hessian of the objective's quadratic
upper bound is the identity.

He, Wang, Wang and Shi, "The effective number of nonzeros: theory and regularization for sparse recovery", section 5.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_count, check_number
from ..._inverse._conjugate_gradients import conjugate_gradients
from ..._numerics import widest, without_autograd_records
from ..._progress import note_progress
from ...measures._counts import enz
from ...measures._magnitudes import energy, floored
from ...operators._matrices import Dense
from ...penalties._normalized import RenyiPenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import OuterStep, Solution, Status
from ._base import Solver
from ._preconditioner import preconditioner
from ._shared_lbfgs import minimise
from ._smoothed_objective import LEAST_LAM, SmoothedObjective

_LAM = 5e-3  # times ‖b‖² / √m
_FAINT_SMOOTHING = 0.1  # n·√ε over C: below it the smoothed zeros weigh too little to mislead the normalized entropy
_MOMENTUM = 0.5  # of the last outer step, tried as a start: entries near the threshold drift for many steps
_SMALL = 2**16  # entries, up to which an operator is formed as a matrix: its factor then costs less than a few calls
# A matrix's preconditioner is exact at the start, and a new one is worth more than further steps with the old one.
_STEPS_FACTORED, _STEPS_MATRIX_FREE = 8, 80


class ENZRecovery(Solver):
    """The paper's Algorithm 1: L-BFGS on ½‖Ax − b‖² + λ·Σ h(√(xᵢ² + ε) / C), with h(z) = z − z ln z.

    After each inner solve C becomes ‖x‖₂ and ε shrinks by γ. It starts from the least-norm solution. One
    preconditioned optimizer serves a whole batch, while each problem has its own C, ε and stopping test.
    :func:`recover` is more accurate, and needs no λ.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem. The default,
            0.005·‖b‖²/√m, suits noise of a few percent.
        gamma: The factor γ by which ε shrinks in each outer step, in (0, 1).
        eps: The first ε, in units where ‖b‖ and the columns have norm 1.
        alpha: The Rényi order, which is at most 1 unless ``normalized`` is set.
        normalized: Whether to penalise the normalized entropy in bits once ε is small, as the paper's section 5 first
            states the problem.
        normalize_columns: Whether to measure each xᵢ times the norm of its column. ``False`` is the printed algorithm.
        tol: The relative change of x at which the outer loop stops; the paper's τ_out.
        inner_tol: The largest entry of the preconditioned gradient of the objective / λ at which L-BFGS stops; the
            paper's τ_in.
        max_iter: The most outer steps.
        inner_max_iter: The most L-BFGS iterations in each outer step. The default is 8 for a matrix, and 80 for a large
            operator, which has only a diagonal preconditioner.
        x0: Where to start. It may also be given to the call.
        callback: A function of each outer step's record, as in :class:`RecoveryResult`'s ``history``, and the current
            x. Returning ``True`` stops that problem.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=5, noise=0.01, seed=0)
        >>> result = te.ENZRecovery()(A, b)
        >>> bool(result.converged), bool((result.x - x).norm() < 0.05 * x.norm())
        (True, True)
    """

    _chunk_factor = 4  # the optimizer's host synchronisations are per chunk, and cost more than a missed cache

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
        inner_max_iter: int | None = None,
        x0: Any = None,
        callback: Callable[[OuterStep, Tensor], bool | None] | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(lam, max_iter, tol, False, progress, x0)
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
        self.inner_max_iter = None if inner_max_iter is None else check_count("inner_max_iter", inner_max_iter)
        self.callback = callback

    def _default_lam(self, problem: Problem) -> Tensor:
        return torch.full_like(problem.size, _LAM / math.sqrt(problem.rows))

    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        tol, rounding = attainable(self.tol, z), attainable(0, z)
        if isinstance(problem.A, Dense) or math.prod(problem.A.shape) <= _SMALL:
            problem = problem.to(widest(z.device)).compressed()
        found = Solution(z, torch.full_like(rows, Status.BUDGET)[:, None], torch.zeros_like(rows)[:, None], lam.clone())
        z, lam = self._start(problem, z.to(problem.b.dtype)), lam.to(problem.size.dtype)
        names, history, last = rows.tolist(), list[OuterStep](), z
        places, epsilons = list(range(len(z))), [self.eps] * len(z)
        for iteration in range(1, self.max_iter + 1):
            note_progress(steps=1)
            with without_autograd_records(problem.factored):
                objective, scales = self._objective(problem, lam, z, lam.new_tensor(epsilons)[:, None], tol)
                new, figures, inner = self._outer_step(objective, z, last, scales)
            last, z, statuses = z, new, []
            for i, (x, (*row, remaining)) in enumerate(zip((z * problem.unit).to(found.z.dtype), figures.tolist())):
                step = OuterStep._make([names[places[i]], iteration, *row, epsilons[i], inner])
                statuses.append(self._recorded(step, x, remaining, tol, history))
                epsilons[i] = max(step.eps * self.gamma, (rounding * step.scale / 2) ** 2)
            counts = rows.new_tensor([[status, iteration] for status in statuses])
            found.put(rows.new_tensor(places), Solution(z, counts[:, :1], counts[:, 1:], lam))
            going = [i for i, status in enumerate(statuses) if status == Status.BUDGET]
            if not going:
                break
            if len(going) < len(places):
                index = rows.new_tensor(going)
                places, epsilons = [places[i] for i in going], [epsilons[i] for i in going]
                problem, lam, z, last = problem.select(index), lam[index], z[index], last[index]
        return found._replace(history=tuple(sorted(history, key=lambda step: step.problem)))

    def _recorded(self, step: OuterStep, x: Tensor, remaining: float, tol: float, history: list[OuterStep]) -> Status:
        """Record a step, and say whether its problem stops. ``remaining`` is the length of a Newton step, over ‖x‖."""
        if step.scale == 0:  # b is orthogonal to every column
            return Status.CONVERGED
        if not math.isfinite(remaining):
            return Status.NOT_FINITE
        history.append(step)
        if self.callback is not None and self.callback(step, x) is True:
            return Status.STOPPED
        # The change alone would not do: x also barely moves under heavy smoothing, or if the line search fails.
        settled = max(step.change, math.sqrt(step.eps) / step.scale, remaining) <= tol
        return Status.CONVERGED if settled else Status.BUDGET

    def _start(self, problem: Problem, z: Tensor) -> Tensor:
        """z, or the least-norm solution where z is zero and so C would be."""
        if problem.factored:
            P = preconditioner(problem, torch.full_like(problem.unit, LEAST_LAM))
            least = P(P.adjoint(problem.A.adjoint(problem.b)))
        else:
            right = problem.A.adjoint(problem.b)
            least = conjugate_gradients(
                lambda v: problem.A.adjoint(problem.A(v)), 0 * z, right, _STEPS_MATRIX_FREE, 10, reduction=LEAST_LAM
            )[0]
        return torch.where((z != 0).any(1, keepdim=True), z, least.nan_to_num())

    def _objective(
        self, problem: Problem, lam: Tensor, z: Tensor, eps: Tensor, tol: float
    ) -> tuple[SmoothedObjective, Tensor]:
        """The objective of the next outer step, and its C."""
        weights = 1 if self.normalize_columns else problem.unit / floored(problem.unit.mean(1, keepdim=True))
        scale = energy(z * weights).sqrt()
        offset, surrogate = eps.sqrt() / scale, UnnormalizedEntropyPenalty(1.0, alpha=min(self.alpha, 1))
        # Under heavy smoothing the normalized entropy falls by inflating x, so the surrogate leads the way for it.
        sharp = offset <= max(tol, _FAINT_SMOOTHING / z.shape[1])
        entropy = RenyiPenalty(self.alpha, log=True) if self.normalized else None
        return SmoothedObjective(problem, lam, weights / scale, offset, surrogate, entropy, sharp), scale

    def _outer_step(
        self, objective: SmoothedObjective, z: Tensor, last: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor, int]:
        """The next z, the figures (B, 6) that the history and the stopping test need, and the inner iterations."""
        problem, lam, factor = objective.problem, objective.lam, objective.factor
        starts = torch.stack([z.lerp(last, -_MOMENTUM), z])
        ahead, here = objective(starts)[0]
        start = torch.where(ahead < here, starts[0], z)
        P = preconditioner(problem, objective.curvatures(start))
        steps = self.inner_max_iter or (_STEPS_FACTORED if problem.factored else _STEPS_MATRIX_FREE)
        new, value, newton, inner = minimise(objective, start, P, steps, self.inner_tol * lam.sqrt())
        change, remaining = (energy(step * factor).sqrt() for step in (new - z, newton))
        value, residual = (value + problem.leftover / 2) * problem.size**2, problem.squared_residual(new).sqrt()
        count = enz(new * problem.unit, dim=1)[:, None]
        return new, torch.cat([value, residual * problem.size, count, change, scale, remaining], 1), inner
