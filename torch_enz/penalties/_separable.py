"""Penalties that are a sum of one cost for each entry, their prox, and the rules that take their scale C from x.

No rule carries a gradient, and none gives 0.
"""

import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .._utils._checks import check_choice, check_number
from ..measures._evaluation import Formula, Outcome, Sums, Vector, beside, largest
from ..measures._magnitudes import Dim, Dims, as_float, floored, magnitude, total, weighted_total
from ._base import FormulaPenalty


def _l1_norm(vector: Vector) -> Tensor:
    return floored(vector.reduce(lambda x: total(magnitude(x, vector.eps, vector.space(x)), vector.dims), "sum"))


def _l2_norm(vector: Vector) -> Tensor:
    """Raw squares may overflow or vanish. On a CPU those of float32 go into float64; others are scaled first."""
    first = next(iter(vector.chunks[0]))
    widen = first.dtype == torch.float32 and first.is_cpu and not vector.eps
    unit = 1.0 if widen else largest(vector)

    def squares(x: Tensor) -> Tensor:
        if widen:
            space = vector.space(x, torch.float64)
            z = x.double() if space is None else space.copy_(x)
        else:
            z = magnitude(x, vector.eps, vector.space(x)) / beside(unit, x)
        return weighted_total(z, z, vector.dims)

    norm = vector.reduce(squares, "sum").sqrt_()
    return floored(norm.float() if widen else norm * unit)


RULES: dict[str, Callable[[Vector], Tensor]] = {"l2": _l2_norm, "l1": _l1_norm, "max": largest}
_ORDERS = {"l2": 2, "l1": 1, "max": math.inf}


def differentiable_rule(name: str, rows: Tensor) -> Tensor:
    """The rule along the last axis, for those who differentiate a gradient, which does depend on C."""
    return floored(torch.linalg.vector_norm(rows, _ORDERS[name], -1, keepdim=True))


class SeparablePenalty(FormulaPenalty):
    """Σ cost(|xᵢ| / C), for a rising concave cost with cost(0) = 0.

    A subclass defines :meth:`cost` and :meth:`cost_slope`. It then has the fast backward pass, a prox, and a
    place in every solver, in :class:`ModelPenalty` and in :class:`Proximal`.

    Args:
        scale: The scale C, in the units of x. It is a positive number; or a tensor that holds one, or one for each
            vector with ``dim`` kept at length 1; or one of the rules ``"l2"``, ``"l1"`` and ``"max"``, for that norm of
            each vector. C carries no gradient, so ``gradcheck`` needs a number.
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> class Saturating(te.SeparablePenalty):
        ...     def cost(self, z):
        ...         return z / (1 + z)
        ...     def cost_slope(self, z):
        ...         return 1 / (1 + z) ** 2
        >>> Saturating()(torch.tensor([1.0, -3.0]))
        tensor(1.2500)
    """

    scale: float | str | Tensor

    def __init__(
        self, scale: float | str | Tensor = 1.0, *, dim: Dim = None, reduction: str = "mean", eps: float = 0.0
    ) -> None:
        super().__init__(dim=dim, reduction=reduction, eps=eps)
        if isinstance(scale, Tensor):
            self.register_buffer("scale", scale.detach(), persistent=False)
        elif isinstance(scale, str) or callable(scale):
            check_choice("scale", scale, RULES)
            self.scale = scale
        else:
            self.scale = check_number("scale", scale, positive=True)

    @abstractmethod
    def cost(self, z: Tensor) -> Tensor:
        """Give the cost of each entry. A subclass must use differentiable operations here.

        Args:
            z: The magnitudes |x| / C, a tensor of values ≥ 0.

        Returns:
            The costs, in the shape of ``z``.
        """

    @abstractmethod
    def cost_slope(self, z: Tensor) -> Tensor:
        """Give the derivative of :meth:`cost`.

        Args:
            z: The magnitudes |x| / C, a tensor of values ≥ 0.

        Returns:
            A new tensor in the shape of ``z``, which is finite also at 0.
        """

    def prox(self, x: Tensor, step: float | Tensor = 1.0) -> Tensor:
        """Apply the proximal operator: find the u that minimises ½‖u − x‖² + step · Σ cost(|uᵢ| / C).

        Args:
            x: A real or complex tensor. A rule for C is evaluated on it.
            step: The weight of the penalty, at least 0, in the units of x squared. A tensor broadcasts against ``x``.

        Returns:
            The minimiser u, in the shape of ``x``.

        Raises:
            ValueError: If the penalty has ``eps`` above 0, or ``step`` is negative.
        """
        if self.eps:
            raise ValueError(f"prox needs an unsmoothed penalty, eps=0, got eps={self.eps:g}")
        if not isinstance(step, Tensor):
            step = check_number("step", step)
        x = as_float(x)
        unit = self._unit(Vector([[x]], self.dim))
        return x * self._shrinkage(magnitude(x) / unit, step / unit / unit)

    def _shrinkage(self, z: Tensor, weight: Tensor | float) -> Tensor:
        """u / z for the u that minimises ½(u − z)² + weight · cost(u)."""
        shrunk = self._local_minimum(z, weight)
        saving = shrunk * (z - shrunk / 2) - weight * self.cost(shrunk)  # against setting the entry to zero
        return torch.where(saving > 0, shrunk / torch.where(z > 0, z, 1), 0)

    def _quick_shrinkage(self, z: Tensor, weight: Tensor) -> Tensor:
        """The same, for the small steps of training. It may overwrite ``z``, and may give a local minimum."""
        return self._shrinkage(z, weight)

    def _gradient(self, x: Tensor, unit: Tensor | float) -> Tensor:
        return x.sgn() * self.cost_slope(magnitude(x) / unit) / unit

    def _gradient_and_scale(self, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        if not self._follows_formula:
            return super()._gradient_and_scale(x)
        if not isinstance(self.scale, str):
            return self._gradient(x, self._unit(Vector([[x]], (-1,)))), None, None
        rule = differentiable_rule(self.scale, x)
        scale = rule.detach().requires_grad_()
        return self._gradient(x, scale), scale, rule

    def _local_minimum(self, z: Tensor, weight: Tensor | float) -> Tensor:
        """The largest stationary point, reached from above.

        For the entropies each step at least halves the error, wherever that point beats zero.
        """
        shrunk = z
        for _ in range(round(-math.log2(torch.finfo(z.dtype).eps)) + 1):
            shrunk = (z - weight * self.cost_slope(shrunk)).clamp_min(0)
        return shrunk

    @property
    def _formula(self) -> Formula:
        return self

    def _unit(self, vector: Vector) -> Tensor | float:
        if isinstance(self.scale, str):
            return RULES[self.scale](vector)
        return floored(as_float(self.scale)) if isinstance(self.scale, Tensor) else self.scale

    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        return (total(self.cost(z), dims),), self.cost_slope(z)

    def _outcome(self, *sums: Tensor) -> Outcome:
        return Outcome(sums[0], 1.0)
