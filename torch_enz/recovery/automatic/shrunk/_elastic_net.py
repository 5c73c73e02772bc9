"""The convex estimate: an elastic net whose weights follow the residual, so that it needs no noise level.

    minimise ½‖Ax − b‖² + level·σ·‖a‖·‖x‖₁ + ½·κ·(σ²/τ)·‖x‖₂²,    σ² = ‖Ax − b‖² / m,    τ = ‖x‖₂² / n

‖a‖ is the rms norm of the columns. Where columns are alike, the nonconvex estimates must bet on one of them, while
this one spreads over all. It is solved at a cautious level, as an answer; then at a falling one, which comes close to
basis pursuit if there is little noise, as a start for the others. If the norms of the columns differ, it
is also solved for columns of norm 1, and that is taken where it predicts clearly better.

Zou and Hastie, "Regularization and variable selection via the elastic net", 2005; Sun and Zhang, "Scaled sparse linear
regression", 2012.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ...core._problem import Problem
from ...core._proximal import descend, start_descent
from ...core.fits._estimate import Estimate
from ..gaussian._exact import Sites
from ..gaussian._solver import posterior_solver

_CAUTIOUS, _LAST = 2.0, 0.7  # levels: one that few correlations with the noise reach, and one that half of them do
_RIDGE = 0.5  # κ: a fraction of the ridge that a Gaussian prior would give, since the ℓ1 term shrinks too
_CLEARLY = 1.5  # a ratio, of norms or of prediction errors, that chance does not give
STEPS = 500  # half of them at each stage


class ElasticNet(NamedTuple):
    estimate: Estimate  # at the cautious level
    start: Tensor  # z at the last level
    in_callers_units: Tensor  # (B, 1): whether x is penalised, and not z


def elastic_net(problem: Problem, nonnegative: bool) -> ElasticNet:
    seen = problem.unit > 0
    norms = (problem.unit.where(seen, math.inf).amin(1, keepdim=True) / problem.unit).where(seen, 0)
    typical = (energy(norms) / seen.sum(1, keepdim=True)).sqrt()
    weights = (typical / norms.clamp_min(torch.finfo(norms.dtype).eps)).where(seen, 1)  # of |zᵢ| in the caller's ‖x‖₁
    estimate, start = _solve(problem, weights, nonnegative)
    unequal = weights.log().std(1, correction=0, keepdim=True) > math.log(_CLEARLY)
    if not unequal.any():
        return ElasticNet(estimate, start, ~unequal)
    other, its_start = _solve(problem, torch.ones_like(weights), nonnegative)
    kept = ~(unequal & (_CLEARLY * other.prediction_error < estimate.prediction_error))
    return ElasticNet(
        Estimate._make(a.where(kept, b) for a, b in zip(estimate, other)), start.where(kept, its_start), kept
    )


def _solve(problem: Problem, weights: Tensor, nonnegative: bool) -> tuple[Estimate, Tensor]:
    m, n = problem.rows, problem.A.shape[1]
    descent, squares = start_descent(problem, problem.b.new_zeros(weights.shape)), weights.square()
    spread_evenly = squares.reciprocal().sum(1, keepdim=True).reciprocal()  # the τ with which x would explain all of b
    for step in range(STEPS):
        noise = (energy(descent.fit - problem.b) + problem.leftover) / m
        # What is still unexplained counts towards τ, or a small x would raise its own penalty and vanish.
        ridge = squares * (_RIDGE * noise / floored(energy(descent.z * weights) / n + spread_evenly * m * noise))
        if step == STEPS // 2:
            cautious = _assessed(problem, descent.z, ridge)
        level = _CAUTIOUS * (_LAST / _CAUTIOUS) ** max(2 * step / STEPS - 1, 0)
        threshold = weights * (level * noise.sqrt())
        descent = descend(problem, descent, threshold, momentum=True, nonnegative=nonnegative, ridge=ridge)
    return cautious, descent.z


def _assessed(problem: Problem, z: Tensor, ridge: Tensor) -> Estimate:
    """On its support the elastic net is a ridge, whose posterior gives the degrees of freedom and the variance."""
    m, eps = problem.rows, torch.finfo(ridge.dtype).eps
    squared_residual = problem.squared_residual(z).clamp_min(eps)
    variances = (squared_residual / m / floored(ridge)).clamp_max(1).where(z != 0, eps**2)
    sites = Sites(variances, z, squared_residual / m)
    posterior = posterior_solver(problem)(problem, sites)
    noise = squared_residual / posterior.freedom
    variance = problem.total_variance(posterior.variances(sites)) * m / posterior.freedom
    return Estimate(z, variance, noise, noise * m / posterior.freedom)
