"""Gradients of a solution, from its optimality condition and not from the iterations that found it.

On the support of x, with row weights W,

    F(x; A, b, λ) = AᴴW²(Ax − b) + λ·∇penalty(x; C(x)) + ridge·(x − centre) = 0.

For an incoming gradient g, solve (∂F/∂x)ᵀv = g by conjugate gradients; then A, b and λ get the gradient of −⟨v, F⟩. A
scale C that is a norm of x adds one term of rank one to ∂F/∂x, and so one more solve (Sherman and Morrison).

Bertrand and others, "Implicit differentiation for fast hyperparameter selection in non-smooth convex learning", 2022.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._inverse._conjugate_gradients import conjugate_gradients
from ..._inverse._warning import RecoveryWarning
from ..._utils._checks import to_tensor
from ..._utils._numerics import in_func_transform, plain_arithmetic, widest
from ...measures._magnitudes import floored, inner, norm
from ...operators._base import Composition, Diagonal, Operator
from ...operators._matrices import Dense
from ...penalties._base import Penalty
from ._inputs import Inputs, read_inputs
from ._result import RecoveryResult

_STEPS_PER_ENTRY, _MOST_STEPS = 20, 5000  # rounding makes conjugate gradients take several times their due
_PERIOD = 10  # steps between host synchronisations
_USABLE = 1e-3  # relative residual


@dataclass(frozen=True)
class Optimality:
    A: Operator
    x: Tensor  # (B, n)
    weights: Tensor | None  # W
    penalty: Penalty | None = None
    lam: Tensor | float = 0.0  # (B, 1)
    ridge: Tensor | None = None  # (B, n)
    # Where the term is gain·λ·penalty(x / units): those units (B, n) and that gain, as functions of WA and Wb.
    rescaling: Callable[[Operator, Tensor], tuple[Tensor, Tensor | float]] | None = None

    def pull_back(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The gradients of Ax − b, of AᴴW²(Ax − b) through that Aᴴ, and of λ."""
        wide = torch.promote_types(g.dtype, widest(g.device)) if isinstance(self.A, Dense) else g.dtype
        x = self.x.to(wide)
        support = self.x != 0
        A = self.A.cast_like(x)
        squares = 1 if self.weights is None else self.weights.square()
        sizes = A.compute_column_norms(x)
        if self.ridge is not None:
            sizes = torch.hypot(sizes, self.ridge.sqrt())
        scaling = sizes.reciprocal().where(support, 0)
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            slope, scale, rule = (None, None, None) if self.penalty is None else self.penalty._gradient_and_scale(x)

        def curvature(v: Tensor) -> Tensor:
            product = A.adjoint(squares * A(v))
            if self.ridge is not None:
                product = product + self.ridge.where(support, 0) * v
            return product if slope is None else product + _derivative(slope, x, self.lam * v)

        def solve(right: Tensor) -> Tensor:
            steps = min(_STEPS_PER_ENTRY * int(support.sum(1).max()), _MOST_STEPS)
            return scaling * _solve(lambda v: scaling * curvature(scaling * v), scaling * right, steps)

        v = solve(g.to(wide))
        if slope is not None and scale is not None and rule is not None:
            w = solve(_derivative(rule, x, torch.ones_like(rule)))
            v_coupling, w_coupling = (_derivative(slope, scale, self.lam * t) for t in (v, w))
            v = v - w * v_coupling / (1 + w_coupling)
        return -(squares * A(v)).to(g.dtype), -v.to(g.dtype), None if slope is None else -inner(v, slope.detach())


def _derivative(output: Tensor, variable: Tensor, vector: Tensor) -> Tensor:
    if not output.requires_grad:  # the slope of L1 is constant
        return torch.zeros_like(variable)
    return torch.autograd.grad(output, variable, vector, retain_graph=True, materialize_grads=True)[0]


def _solve(apply: Callable[[Tensor], Tensor], right: Tensor, steps: int) -> Tensor:
    unit = floored(norm(right))
    rounding = (10 * torch.finfo(right.dtype).eps) ** 2
    v = conjugate_gradients(apply, torch.zeros_like(right), right / unit, steps, _PERIOD, reduction=rounding)[0]
    if not (norm(apply(v) - right / unit) <= _USABLE).all():
        message = (
            "the gradient is not to be trusted: the columns on the support of x are nearly dependent. "
            "Remove duplicate columns from A, or raise lam for a smaller support"
        )
        warnings.warn(message, RecoveryWarning, stacklevel=2)
    return v * unit


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, condition: Optimality, residual: Tensor, back: Tensor, lam: Tensor | None) -> Tensor:
        ctx.condition = condition
        return condition.x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        with plain_arithmetic():
            return None, *ctx.condition.pull_back(g)


def with_gradient(
    result: RecoveryResult, inputs: Inputs, condition: Optimality, A: Any, b: Any, real: bool, lam: Any = None
) -> RecoveryResult:
    """The result, with an x that leads back to the caller's own A, b and λ."""
    if not torch.is_grad_enabled() or not len(condition.x):
        return result
    if in_func_transform():
        raise RuntimeError(
            "differentiable=True does not work inside torch.func transforms: use backward() or torch.autograd.grad"
        )
    if isinstance(A, Tensor) and A.requires_grad and A.layout != torch.strided:
        raise ValueError("differentiable=True gives no gradient for a sparse A: detach it, or make it dense")
    with plain_arithmetic(), torch.enable_grad():
        live = read_inputs(A, b, real=real, split=inputs.column_parts == 2, test_adjoint=False)
        operator = live.A
        units: Tensor | float = 1.0
        if lam is not None:
            lam = to_tensor("lam", lam).to(live.b.device, live.b.real.dtype).reshape(-1, 1).expand(len(live.b), 1)
        if condition.rescaling is not None:  # differentiate x / units, whose penalty is the plain one
            units, gain = condition.rescaling(*_weighted(live._replace(weights=condition.weights)))
            operator = Composition(operator, Diagonal(units))
            lam = lam * gain
            fixed = Composition(condition.A, Diagonal(units.detach()))
            condition = replace(condition, A=fixed, x=condition.x / units.detach(), lam=lam.detach())
        residual = operator(condition.x) - live.b
        back = operator.adjoint(residual.detach() * (1 if condition.weights is None else condition.weights.square()))
    x = inputs.as_x(_Solution.apply(condition, residual, back, lam) * units)
    return replace(result, x=result.x + (x - x.detach()))


def _weighted(inputs: Inputs) -> tuple[Operator, Tensor]:
    if inputs.weights is None:
        return inputs.A, inputs.b
    if isinstance(inputs.A, Dense):
        return Dense(inputs.A.entries * inputs.weights[..., None]), inputs.b * inputs.weights
    return Composition(Diagonal(inputs.weights), inputs.A), inputs.b * inputs.weights
