"""Algorithm 1 of the paper, preconditioned.

L-BFGS minimises the objective of `_quasi_newton.py`; then C ← ‖x‖₂ and ε ← γ·ε, and so on. The penalty's
curvature grows without limit as ε falls, so L-BFGS runs in variables in which the Hessian of the objective's quadratic
upper bound is the identity.

He, Wang, Wang and Shi, "The effective number of nonzeros: theory and regularization for sparse recovery", section 5.
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._inverse._conjugate_gradients import conjugate_gradients
from ..._utils._checks import check_count, check_number
from ..._utils._numerics import without_autograd_records
from ...measures._magnitudes import energy, floored, norm
from ...operators._base import Operator
from ...operators._matrices import Dense
from ...penalties._base import Penalty
from ...penalties._normalized import RenyiPenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._implicit import Optimality
from ..core._inputs import Inputs
from ..core._iteration import attainable
from ..core._measurements import measurement_weights
from ..core._problem import Problem
from ..core._result import OuterStep, RecoveryResult, Solution, Status
from ._base import Callback, Solver, with_shared_options
from ._choice_of_lam import LAMS, solve_and_choose
from ._continuation import thresholds
from ._quasi_newton import LEAST_LAM, SmoothedObjective, entropy, minimise, preconditioner, tangent
from ._run import Run
from ._scaled_problem import ScaledProblem

_INNER_TOL = 1e-3  # the loosest: with more, x would stop moving before it is near a minimum
_SMOOTHED_ZERO = 3.0  # in tol·‖x‖: no larger entry is taken for a zero by the gradient
_FAINT_SMOOTHING = 0.1  # n·√ε over C: below it the smoothed zeros weigh too little to mislead the normalized entropy
_MOMENTUM = 0.5  # of the last outer step, tried as a start: entries near the threshold drift for many steps
_SMALL = 2**16  # entries, up to which an operator is formed as a matrix: its factor then costs less than a few calls
# A matrix's preconditioner is exact at the start, and a new one is worth more than further steps with the old one.
_STEPS_FACTORED = 8
_STEPS_MATRIX_FREE = 80


class _State(NamedTuple):
    """All but the first two are (B, 1). From ``value`` on they describe the last outer step."""

    x: Tensor
    last: Tensor
    next_eps: Tensor
    value: Tensor
    remaining: Tensor
    scale: Tensor
    eps: Tensor
    inner_iterations: Tensor


@with_shared_options
class ENZRecovery(Solver):
    """The paper's Algorithm 1: L-BFGS on ½‖Ax − b‖² + λ·Σ h(√(xᵢ² + ε) / C), with h(z) = z − z ln z.

    After each inner solve C becomes ‖x‖₂ and ε shrinks by γ. It starts from the least-norm solution. One
    preconditioned optimizer serves a whole batch, while each problem has its own C, ε and stopping test.

    Without ``lam``, it runs at three values of λ and refits each answer by least squares. It returns the fit with
    the shortest description length, which has exact zeros, and warns if its ``expected_error`` is 1/3 or more.
    The result's ``lam``, ``iterations`` and ``history`` are those of the run that led to it. With ``lam``, the answer
    is the last iterate, whose zeros are smoothed.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem. 0.005·‖b‖²/√m suits
            noise of a few percent. By default it is chosen for each problem.
        penalty: A :class:`Penalty` in place of the entropy, for the objective ½‖Ax − b‖² + λ·penalty(x). Each outer
            step minimises its tangent at the smoothed magnitudes. ``normalize_columns`` then has no effect.
        gamma: The factor γ by which ε shrinks in each outer step, in (0, 1).
        eps: The first ε, in units where ‖b‖ and the columns have norm 1.
        alpha: The Rényi order, which is at most 1 unless ``normalized`` is set.
        normalized: Whether to penalise the normalized entropy in bits once ε is small, as the paper's section 5 first
            states the problem.
        normalize_columns: Whether to measure each xᵢ times the norm of its column. ``False`` is the printed algorithm.
        tol: The relative change of x at which the outer loop stops; the paper's τ_out.
        inner_tol: The largest entry of the preconditioned gradient of the objective / λ at which L-BFGS stops; the
            paper's τ_in. By default it is ``tol``, and at most 0.001.
        max_iter: The most outer steps.
        inner_max_iter: The most L-BFGS iterations in each outer step. The default is 8 for a matrix, and 80 for a large
            operator, which has only a diagonal preconditioner.
        x0: Where to start. It may also be given to the call.
        callback: A function of each outer step's record, as in :class:`RecoveryResult`'s ``history``, and the current
            x. Returning ``True`` stops that problem at that x. Without ``lam``, the chosen run is repeated for it.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=5, noise=0.01, dynamic_range=1, seed=0)
        >>> result = te.ENZRecovery()(A, b)
        >>> bool(result.converged), int(result.x.count_nonzero()), bool((result.x - x).norm() < 0.02 * x.norm())
        (True, 5, True)
    """

    check_every = 1
    _record = OuterStep
    _chunk_factor = 4  # the optimizer's host synchronisations are per chunk, and cost more than a missed cache

    def __init__(
        self,
        lam: Any = None,
        *,
        penalty: Penalty | None = None,
        gamma: float = 0.3,
        eps: float = 1e-2,
        alpha: float = 1.0,
        normalized: bool = False,
        normalize_columns: bool = True,
        tol: float = 1e-3,
        inner_tol: float | None = None,
        max_iter: int = 100,
        inner_max_iter: int | None = None,
        x0: Any = None,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            lam,
            penalty=penalty,
            max_iter=max_iter,
            tol=tol,
            nonnegative=nonnegative,
            real=real,
            differentiable=differentiable,
            callback=callback,
            history=history,
            check_every=1,
            progress=progress,
        )
        self._x0 = x0
        self.gamma = check_number("gamma", gamma)
        if not 0 < self.gamma < 1:
            raise ValueError(f"gamma must be in (0, 1), got {self.gamma:g}")
        self.eps = check_number("eps", eps, positive=True)
        self.alpha = check_number("alpha", alpha, positive=True, finite=False)
        if self.alpha > 1 and not normalized:
            raise ValueError(f"alpha above 1 needs normalized=True, got alpha={self.alpha:g}")
        if penalty is not None and (normalized or self.alpha != 1):
            raise ValueError("alpha and normalized describe the default penalty: leave them out, or leave out penalty")
        self.normalized = normalized
        self.normalize_columns = normalize_columns
        self.inner_tol = None if inner_tol is None else check_number("inner_tol", inner_tol)
        self.inner_max_iter = None if inner_max_iter is None else check_count("inner_max_iter", inner_max_iter)

    def start(self, problem: ScaledProblem, x: Tensor) -> _State:
        x = self._start(problem._data, x)
        eps = torch.full_like(problem.size, self.eps)
        return _State(x, x, eps, *[torch.zeros_like(eps)] * 5)

    def step(self, problem: ScaledProblem, state: _State) -> _State:
        x, last, eps = state[:3]
        factored = problem._data.factored
        with without_autograd_records(factored and self.penalty is None):
            objective, scale = self._objective(problem, x, eps)
            starts = torch.stack([x.lerp(last, -_MOMENTUM), x])
            ahead, here = objective(starts)[0]
            start = torch.where(ahead < here, starts[0], x)
            P = preconditioner(problem._data, objective.curvatures(start))
            steps = self.inner_max_iter or (_STEPS_FACTORED if factored else _STEPS_MATRIX_FREE)
            inner_tol = min(self.tol, _INNER_TOL) if self.inner_tol is None else self.inner_tol
            new, value, newton, inner = minimise(
                objective,
                start,
                P,
                steps,
                inner_tol * objective.lam.sqrt(),
                line_search=self.nonnegative or not factored,
            )
        # The change alone would not do: x also barely moves under heavy smoothing, or if L-BFGS finds no better point.
        change, newton = (energy(move * objective.factor).sqrt() for move in (new - x, newton))
        # A refit needs the support alone, which is known once the smoothing is faint.
        remaining = objective.offset if self.lam is None else change.maximum(newton).maximum(objective.offset)
        blind = scale == 0  # b is orthogonal to every column
        return _State(
            x=new.clone(),
            last=x,
            next_eps=(eps * self.gamma).maximum((attainable(0, problem.b) * scale / 2).square()),
            value=value.masked_fill(blind, 0.5) + problem._data.leftover / 2,
            remaining=remaining.masked_fill(blind, 0),
            scale=scale,
            eps=eps,
            inner_iterations=torch.full_like(eps, inner),
        )

    def solution(self, problem: ScaledProblem, state: _State) -> Tensor:
        return state.x.clamp_min(0) if self.nonnegative else state.x

    def remaining(self, problem: ScaledProblem, state: _State, change: Tensor) -> Tensor:
        return state.remaining

    def objective(self, problem: ScaledProblem, state: _State) -> Tensor:
        return state.value if self.penalty is None else super().objective(problem, state)

    def _solve(self, problem: ScaledProblem, x: Tensor) -> Solution:
        if self.lam is not None:
            return Run(self).solve(problem, x)
        quiet = copy.copy(self)
        quiet.callback = None
        found = solve_and_choose(Run(quiet).solve, problem, x, self.penalty is not None)
        if self.callback is None:
            return found
        seen = Run(self).solve(problem._with(lam=found.lam), x)
        stopped = seen.status == Status.STOPPED
        z = seen.z.where(stopped, found.z)
        status = seen.status.where(stopped, found.status)
        assert found.error is not None
        error = found.error.masked_fill(stopped, math.nan)
        return found._replace(z=z, status=status, iterations=seen.iterations, history=seen.history, error=error)

    def _measured(self, inputs: Inputs) -> Inputs:
        """Zero rows and copies would make the noise look like signal."""
        if self.lam is not None or not len(inputs.b):
            return inputs
        return inputs._replace(weights=measurement_weights(inputs, keep_norm=True)[0])

    def _completed(self, result: RecoveryResult, found: Solution) -> RecoveryResult:
        result = super()._completed(result, found)
        if self.lam is not None:
            return result
        assert found.noise_std is not None and found.error is not None
        shape = result.lam.shape
        return replace(result, noise_std=found.noise_std.reshape(shape), expected_error=found.error.reshape(shape))

    def _optimality(self, inputs: Inputs, x: Tensor, lam: Tensor | None) -> Optimality:
        if lam is None:
            return super()._optimality(inputs, x, lam)

        def units(A: Operator, b: Tensor) -> tuple[Tensor, float]:
            norms = A.compute_column_norms(b)
            return norms.where(norms > 0, 1).reciprocal().expand(x.shape), 1.0

        sizes = x.abs() / units(inputs.A, inputs.b)[0]
        x = x * (sizes > _SMOOTHED_ZERO * attainable(self.tol, x) * norm(sizes))
        own = RenyiPenalty(self.alpha, log=True) if self.normalized else UnnormalizedEntropyPenalty(alpha=self.alpha)
        rescaling = units if self.penalty is None and self.normalize_columns else None
        return Optimality(inputs.A, x, inputs.weights, self.penalty or own, lam, rescaling=rescaling)

    def _depth(self, A: Operator) -> int:
        return (min(A.shape) if self._factorises(A) else 1) * (len(LAMS) if self.lam is None else 1)

    def _factorises(self, A: Operator) -> bool:
        return isinstance(A, Dense) or math.prod(A.shape) <= _SMALL

    def _counts_parts(self) -> bool:
        return True

    def _keeps_best(self) -> bool:
        return False  # the objective changes with C and ε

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

    def _objective(self, problem: ScaledProblem, z: Tensor, eps: Tensor) -> tuple[SmoothedObjective, Tensor]:
        """The objective of the next outer step, and its C."""
        root = eps.sqrt()
        wall = root.reciprocal() if self.nonnegative else None
        if self.penalty is not None:
            scale = energy(z).sqrt()
            slopes = thresholds(problem, z, root) * scale
            lam = floored(slopes.abs().amax(1, keepdim=True))
            return SmoothedObjective(problem._data, lam, 1 / scale, root / scale, tangent(slopes / lam), wall), scale
        weights = 1 if self.normalize_columns else problem.unit / floored(problem.unit.mean(1, keepdim=True))
        scale = energy(z * weights).sqrt()
        # Under heavy smoothing the normalized entropy falls by inflating x, so the surrogate leads the way for it.
        sharp = root / scale <= max(self.tol, _FAINT_SMOOTHING / z.shape[1])
        cost = entropy(self.alpha, sharp if self.normalized else None)
        return SmoothedObjective(problem._data, problem._lam, weights / scale, root / scale, cost, wall), scale
