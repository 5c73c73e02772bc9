"""One proximal gradient step on ½‖Az − b‖² + Σ thresholdᵢ·|zᵢ|, with a step length that finds itself.

    z ← soft(y − Aᴴ(Ay − b) / L, threshold / L),    y = z + age / (age + 3) · (the last change of z)

Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", 2009, with the
gradient restart of O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes", 2015.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner
from ...operators._base import Operator
from ._iteration import attainable

_RELAX = 0.95  # L falls by this after a safe step, since the curvature on a sparse support is far below ‖A‖²
_MARGIN, _GROWTH = 1.2, 1.5  # after an unsafe one it passes the curvature met, and grows, so that few steps are lost


class LeastSquares(Protocol):
    @property
    def A(self) -> Operator: ...

    @property
    def b(self) -> Tensor: ...


class Descent(NamedTuple):
    z: Tensor
    fit: Tensor  # Az
    stride: Tensor  # the last change of z, and of Az
    fit_stride: Tensor
    age: Tensor  # steps since the momentum was last dropped
    curvature: Tensor  # the inverse step length
    slack: Tensor  # the norm of the proximal gradient, which is 0 at a minimum


def start_descent(problem: LeastSquares, z: Tensor) -> Descent:
    fit = problem.A(z)
    one = torch.ones_like(z.real[:, :1])
    return Descent(z, fit, torch.zeros_like(z), torch.zeros_like(fit), 0 * one, one, one)


def shrink(v: Tensor, threshold: Tensor, nonnegative: bool) -> Tensor:
    if nonnegative:
        return (v - threshold).clamp_min_(0)
    return v.sgn().mul_(v.abs().sub_(threshold).clamp_min_(0))


def descend(
    problem: LeastSquares,
    now: Descent,
    threshold: Tensor,
    *,
    momentum: bool,
    nonnegative: bool,
    ridge: Tensor | None = None,
    misfit: Callable[[Tensor], Tensor] | None = None,
) -> Descent:
    """A step that meets more curvature than it assumed is undone, so no norm of A need be known.

    Without momentum the objective therefore never rises. With it, this is FISTA with restarts. ``ridge`` adds the
    term ½·Σ ridgeᵢ·|zᵢ|² to the objective. ``misfit`` replaces ½‖r‖², for r = b − Az, by another function of r with no
    greater curvature, and gives its gradient.
    """
    base = now.z
    base_fit = now.fit
    if momentum:
        inertia = now.age / (now.age + 3)
        base = base.addcmul(now.stride, inertia)
        base_fit = base_fit.addcmul(now.fit_stride, inertia)
    step = now.curvature.reciprocal()
    residual = problem.b - base_fit if misfit is None else misfit(problem.b - base_fit)
    z = shrink(base + problem.A.adjoint(residual * step), threshold * step, nonnegative)
    if ridge is not None:
        z /= 1 + ridge * step
    fit = problem.A(z)

    move = z - base
    moved = energy(move)
    rounding = (attainable(0, z) / 10) ** 2
    met = (energy(fit - base_fit) - rounding) / floored(moved)
    safe = met <= now.curvature
    taken = safe.to(z.dtype)
    z = now.z.lerp(z, taken)
    fit = now.fit.lerp(fit, taken)
    stride = now.stride
    fit_stride = now.fit_stride
    age = now.age
    if momentum:
        stride = stride.lerp(z - now.z, taken)
        fit_stride = fit_stride.lerp(fit - now.fit, taken)
        uphill = inner(move, stride) < 0
        age = torch.where(safe, (age + 1) * ~uphill, age)
    # Unit columns bound the curvature of a single coordinate from below.
    relaxed = (_RELAX * now.curvature).clamp_min(1)
    curvature = torch.where(safe, relaxed, torch.maximum(_MARGIN * met, _GROWTH * now.curvature))
    return Descent(z, fit, stride, fit_stride, age, curvature, now.curvature * moved.sqrt())
