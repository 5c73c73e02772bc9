"""Algorithm 1 of the paper, preconditioned.

    minimise F(x) = ½‖Ax − b‖² + λ·Σ h(rᵢ / C),    rᵢ = √(|xᵢ|² + ε),    h(z) = z − z ln z

by L-BFGS; then set C ← ‖x‖₂ and ε ← γ·ε, and repeat. The penalty's curvature grows without limit as ε falls, so L-BFGS
runs in variables in which the Hessian of F's quadratic upper bound, AᴴA + diag(λ·h′(rᵢ / C) / (C·rᵢ)), is the identity.

He, Wang, Wang and Shi, "The effective number of nonzeros: theory and regularization for sparse recovery", section 5.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._checks import check_count, check_number
from ..._inverse._conjugate_gradients import conjugate_gradients
from ..._numerics import widest, without_autograd_records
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

_LAM = 5e-3  # times ‖b‖² / √m
_FAINT_SMOOTHING = 0.1  # n·√ε over C: below it the smoothed zeros weigh too little to mislead the normalized entropy
_LEAST_LAM = 1e-8  # in the preconditioner, whose Cholesky factor needs a curvature above rounding
_LEAST_SLOPE = 0.05  # of h in the preconditioner: h is flat from 1 on, and a flat entry would get no curvature
_MOMENTUM = 0.5  # of the last outer step, tried as a start: entries near the threshold drift for many steps
_SMALL = 2**16  # entries, up to which an operator is formed as a matrix: its factor then costs less than a few calls
# A matrix's preconditioner is exact at the start, and a new one is worth more than further steps with the old one.
_STEPS_FACTORED, _STEPS_MATRIX_FREE = 6, 80


class ENZRecovery(Solver):
    """The paper's Algorithm 1: L-BFGS on ½‖Ax − b‖² + λ·Σ h(√(xᵢ² + ε) / C), with h(z) = z − z ln z.

    After each inner solve C becomes ‖x‖₂ and ε shrinks by γ. It starts from the least-norm solution. One
    preconditioned optimizer serves a whole batch, while each problem has its own C, ε and stopping test.
    :func:`recover` is more accurate, and needs no λ.

    Args:
        lam: λ in the caller's units, a number or one for each problem. The default, 0.005·‖b‖²/√m, suits
            noise of a few percent.
        gamma: γ, in (0, 1).
        eps: The first ε, in units where ‖b‖ and the columns have norm 1.
        alpha: The Rényi order; at most 1 unless ``normalized``.
        normalized: Penalise the normalized entropy in bits, as section 5 first states the problem, once ε is small.
        normalize_columns: Measure each xᵢ times the norm of its column. ``False`` is the printed algorithm.
        tol, inner_tol: τ_out on the relative change of x, and τ_in on the largest entry of the preconditioned
            gradient of the objective / λ.
        max_iter, inner_max_iter: The budgets of outer steps, and of L-BFGS iterations in each. The second is by
            default 6 for a matrix, and 80 for a large operator, which has only a diagonal preconditioner.
        x0: The start; it may also be given to the call.
        callback: Gets each :class:`OuterStep` and the current x. Returning ``True`` stops that problem.
        progress: Show a progress bar.

    Returns:
        A call ``solver(A, b, x0=None)`` returns a :class:`RecoveryResult`, whose ``history`` holds each outer step.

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
        self.inner_max_iter = None if inner_max_iter is None else check_count("inner_max_iter", inner_max_iter)
        self.callback = callback
        self.progress = progress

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
        for iteration in tqdm(
            range(1, self.max_iter + 1), "ENZRecovery", unit=" outer steps", disable=not self.progress
        ):
            with without_autograd_records(problem.factored):
                last, (z, figures, inner) = (
                    z,
                    self._outer_step(problem, lam, z, last, lam.new_tensor(epsilons)[:, None], tol),
                )
            x, statuses = (z * problem.unit).to(found.z.dtype), []
            for i, (objective, residual, count, change, scale, remaining) in enumerate(figures.tolist()):
                eps, status = epsilons[i], Status.BUDGET
                step = OuterStep(names[places[i]], iteration, objective, residual, count, change, scale, eps, inner)
                if scale == 0:  # b is orthogonal to every column
                    status = Status.CONVERGED
                elif not math.isfinite(remaining):
                    status = Status.NOT_FINITE
                else:
                    history.append(step)
                    if self.callback is not None and self.callback(step, x[i]) is True:
                        status = Status.STOPPED
                    # x also barely moves under heavy smoothing, or if the shared line search fails.
                    elif max(change, math.sqrt(eps) / scale, remaining) <= tol:
                        status = Status.CONVERGED
                epsilons[i] = max(eps * self.gamma, (rounding * scale / 2) ** 2)
                statuses.append(status)
            counts = rows.new_tensor([[status, iteration] for status in statuses])
            found.put(rows.new_tensor(places), Solution(z, counts[:, :1], counts[:, 1:], lam))
            going = [i for i, status in enumerate(statuses) if status == Status.BUDGET]
            if not going:
                break
            if len(going) < len(places):
                places, epsilons, index = (
                    [places[i] for i in going],
                    [epsilons[i] for i in going],
                    rows.new_tensor(going),
                )
                problem, lam, z, last = problem.select(index), lam[index], z[index], last[index]
        return found._replace(history=tuple(sorted(history, key=lambda step: step.problem)))

    def _start(self, problem: Problem, z: Tensor) -> Tensor:
        """z, or the least-norm solution where z is zero and so C would be."""
        if problem.factored:
            P = preconditioner(problem, torch.full_like(problem.unit, _LEAST_LAM))
            least = P(P.adjoint(problem.A.adjoint(problem.b)))
        else:
            right = problem.A.adjoint(problem.b)
            least = conjugate_gradients(
                lambda v: problem.A.adjoint(problem.A(v)), 0 * z, right, _STEPS_MATRIX_FREE, 10, reduction=_LEAST_LAM
            )[0]
        return torch.where((z != 0).any(1, keepdim=True), z, least.nan_to_num())

    def _outer_step(
        self, problem: Problem, lam: Tensor, z: Tensor, last: Tensor, eps: Tensor, tol: float
    ) -> tuple[Tensor, Tensor, int]:
        """The next z, the figures (B, 6) that the history and the stopping test need, and the inner iterations."""
        weights = 1 if self.normalize_columns else problem.unit / floored(problem.unit.mean(1, keepdim=True))
        scale, smoothing = energy(z * weights).sqrt(), eps.sqrt()
        factor, offset = weights / scale, smoothing / scale
        # Under heavy smoothing the normalized entropy falls by inflating x, so the surrogate leads the way for it.
        sharp = offset <= max(tol, _FAINT_SMOOTHING / z.shape[1])
        surrogate, entropy = (
            UnnormalizedEntropyPenalty(1.0, alpha=min(self.alpha, 1)),
            RenyiPenalty(self.alpha, log=True),
        )
        gain = lam * factor * factor

        def penalty(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Its value, its slope in r / C, and r / C."""
            radii = torch.hypot(z.abs().mul_(factor), offset)
            cost, slope = surrogate.cost(radii).sum(1, keepdim=True), surrogate.cost_slope(radii)
            if self.normalized:
                bits, its_slope = entropy._value_and_slope(radii, (-1,))
                cost, slope = bits.where(sharp, cost), its_slope.where(sharp, slope)
            return cost, slope, radii

        def objective(z: Tensor) -> tuple[Tensor, Tensor]:
            residual, (cost, slope, radii) = problem.A(z) - problem.b, penalty(z)
            gradient = problem.A.adjoint(residual).addcmul(slope.div_(radii).mul_(gain), z)
            return (energy(residual) / 2).addcmul_(lam, cost), gradient

        ahead = z.lerp(last, -_MOMENTUM)
        start = torch.where(objective(ahead)[0] < objective(z)[0], ahead, z)
        _, slope, radii = penalty(start)
        curvatures = slope.abs().clamp_min(_LEAST_SLOPE) / radii * lam.clamp_min(_LEAST_LAM) * factor * factor
        P = preconditioner(problem, curvatures.masked_fill(problem.unit == 0, 1))
        steps = self.inner_max_iter or (_STEPS_FACTORED if problem.factored else _STEPS_MATRIX_FREE)
        new, value, newton, inner = minimise(objective, start, P, steps, self.inner_tol * lam.sqrt())
        change, remaining = (energy(step * factor).sqrt() for step in (new - z, newton))
        value, residual = (value + problem.leftover / 2) * problem.size**2, problem.squared_residual(new).sqrt()
        count = enz(new * problem.unit, dim=1)[:, None]
        return new, torch.cat([value, residual * problem.size, count, change, scale, remaining], 1), inner
