"""One outer step of Algorithm 1, by preconditioned L-BFGS. Each problem of a batch has its own C and ε in

    F(z) = ½‖Az − b‖² + λ·Σ h(rᵢ / C),    rᵢ = √(|wᵢzᵢ|² + ε),    h(t) = t − t ln t

As h is concave, F has a quadratic upper bound at each z, in which entry i has the curvature λ·wᵢ²·h′(rᵢ / C) / (C·rᵢ).
Another penalty is replaced by its tangent in r, and z ≥ 0 by the term Σ min(zᵢ, 0)² / (2√ε).

A change of variables Δz = Pu turns the Hessian AᴴA + diag(d) of that bound into the identity, or nearly so.
With q = d^(−1/2), B = A·diag(q) and the Cholesky factor LLᴴ = I + BBᴴ,

    P = diag(q)·(I − BᴴL⁻ᴴ(L + I)⁻¹B)    gives    PPᴴ = (AᴴA + diag(d))⁻¹.

That is the square-root form of the Kalman update: Andrews, "A square root formulation of the Kalman covariance
equations", 1968. Without a matrix, P = diag(1 + d)^(−1/2), which suits columns of norm 1.

One `torch.optim.LBFGS` serves the whole batch, with one step length and one history. Both suit every problem if each is
posed so that its Hessian is near the identity and its first gradient has the same norm. Each problem keeps the best
point that it has seen, so its objective never rises, whatever the others do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...operators._base import Diagonal, Operator
from ...operators._matrices import Dense
from ...penalties._normalized import RenyiPenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._problem import Problem
from ..core._ridge import weighted_gram

LEAST_LAM = 1e-8  # in the preconditioner, whose Cholesky factor needs a curvature above rounding
_LEAST_SLOPE = 0.05  # of h in the preconditioner: h is flat from 1 on, and a flat entry would get no curvature

Cost = Callable[[Tensor], tuple[Tensor, Tensor]]  # from r / C to the penalty (B, 1) and its slope, a new tensor
_HISTORY = 3  # each iteration makes about twice this many host synchronisations
_RESOLVED = 1e3  # rounding errors of the objective: a smaller decrease would only mislead the line search

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


def entropy(alpha: float, normalized: Tensor | None) -> Cost:
    """Σ h, or in the problems that are ``normalized`` (B, 1) the entropy in bits."""
    surrogate = UnnormalizedEntropyPenalty(1.0, alpha=min(alpha, 1))

    def cost(radii: Tensor) -> tuple[Tensor, Tensor]:
        value = surrogate.cost(radii).sum(-1, keepdim=True)
        slope = surrogate.cost_slope(radii)
        if normalized is None:
            return value, slope
        bits, its_slope = RenyiPenalty(alpha, log=True)._value_and_slope(radii)
        return bits.where(normalized, value), its_slope.where(normalized, slope)

    return cost


def tangent(slopes: Tensor) -> Cost:
    return lambda radii: ((slopes * radii).sum(-1, keepdim=True), slopes.expand_as(radii).clone())


@dataclass(frozen=True)
class SmoothedObjective:
    problem: Problem
    lam: Tensor  # (B, 1)
    factor: Tensor  # w / C
    offset: Tensor  # √ε / C, (B, 1)
    cost: Cost
    wall: Tensor | None  # the curvature below zero, (B, 1)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B, 1) and the gradients (B, n)."""
        radii = self._radii(z)
        cost, slope = self.cost(radii)
        residual = self.problem.A(z) - self.problem.b
        value = (energy(residual) / 2).addcmul_(self.lam, cost)
        weights = slope.div_(radii).mul_(self.lam * self.factor * self.factor)
        gradient = self.problem.A.adjoint(residual).addcmul(weights, z)
        if self.wall is not None:
            below = z.clamp_max(0)
            value.addcmul_(self.wall, energy(below), value=0.5)
            gradient.addcmul_(self.wall, below)
        return value, gradient

    def curvatures(self, z: Tensor) -> Tensor:
        """Those of the upper bound at z, kept above zero."""
        radii = self._radii(z)
        slope = self.cost(radii)[1].abs().clamp_min(_LEAST_SLOPE)
        curvatures = slope / radii * self.lam.clamp_min(LEAST_LAM) * self.factor**2
        if self.wall is not None:
            curvatures = curvatures + self.wall * (z < 0)
        return curvatures.masked_fill(self.problem.unit == 0, 1)

    def _radii(self, z: Tensor) -> Tensor:
        return torch.hypot(z.abs().mul_(self.factor), self.offset)


def preconditioner(problem: Problem, curvatures: Tensor) -> Operator:
    """P for each problem, where ``curvatures`` (B, n) is d."""
    return _SquareRoot(problem, curvatures) if problem.factored else Diagonal((1 + curvatures).rsqrt())


class _SquareRoot(Operator):
    def __init__(self, problem: Problem, curvatures: Tensor) -> None:
        self.A = problem.A
        self.q = curvatures.rsqrt()
        gram = weighted_gram(problem.matrix(), curvatures.reciprocal())
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        factor = torch.linalg.cholesky_ex(gram.add_(identity))[0]
        inverse = torch.linalg.solve_triangular(factor + identity, identity, upper=False)
        self.middle = Dense(torch.linalg.solve_triangular(factor.mH, inverse, upper=True))

    def forward(self, x: Tensor) -> Tensor:
        return self.q * (x - self.q * self.A.adjoint(self.middle(self.A(self.q * x))))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self.q * y
        return y - self.q * self.A.adjoint(self.middle.adjoint(self.A(self.q * y)))


def minimise(
    objective: Objective, start: Tensor, P: Operator, steps: int, tolerance: Tensor, line_search: bool = True
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Minimise ``objective(start + Pu)``, which gives values (B, 1) and gradients (B, n).

    It stops once every problem's gradient in u is below its ``tolerance`` (B, 1). It returns the best points, their
    values, the steps that the Hessian (PPᴴ)⁻¹ would have taken from the start, and the number of iterations.
    Without ``line_search``, which makes many host synchronisations, that Hessian must be a good one.
    """
    first, gradient = objective(start)
    gradient = P.adjoint(gradient)
    rounding = _RESOLVED * torch.finfo(first.dtype).eps * first.abs()
    size = floored(energy(gradient).maximum(rounding)).sqrt()
    # torch shortens its first step by the gradient's ℓ1 norm. In these units that is 1, and the step is Newton's.
    total = (gradient.abs() / size).nan_to_num(0, 0, 0).sum().clamp_min(1) * (2 if start.is_complex() else 1)
    unit = size * total
    u = torch.zeros_like(start)
    best = start
    lowest = first
    evaluations = 0

    @torch.no_grad()
    def closure() -> Tensor:
        nonlocal best, lowest, evaluations
        value = first
        slope = gradient
        evaluations = evaluations + 1
        if evaluations > 1:
            z = start + P(u * unit)
            value, slope = objective(z)
            slope = P.adjoint(slope)
            best = torch.where(value < lowest, z, best)
            lowest = torch.fmin(value, lowest)
        # A problem that has gone NaN or infinite adds nothing, since torch would spread that to the others.
        u.grad = (slope / unit).nan_to_num_(0, 0, 0).contiguous()
        return ((value - first) / unit / unit).nan_to_num_(0, 0, 0).sum()

    least_gradient, least_change = torch.stack([(tolerance / unit).nan_to_num(1).min(), total**-2]).tolist()
    optimizer = torch.optim.LBFGS(
        [u],
        max_iter=steps,
        max_eval=2 * steps + 1,
        tolerance_grad=least_gradient,
        tolerance_change=least_change * torch.finfo(first.dtype).eps,
        history_size=_HISTORY,
        line_search_fn="strong_wolfe" if line_search else None,
    )
    optimizer.step(closure)
    return best, lowest, P(gradient), optimizer.state[u]["n_iter"]
