"""What all penalties share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._utils._checks import check_choice, check_number, to_tensor
from ..measures._evaluation import Formula, Vector, evaluate, evaluate_in_parts, run_forward
from ..measures._magnitudes import Dim, as_dims, as_float, floored, magnitude, squeezed
from ..measures._masks import kept_vectors


class Penalty(nn.Module, ABC):
    """The base class of all penalties, which turn a tensor into a loss.

    A subclass needs only :meth:`forward`, which may read the attributes ``dim``, ``reduction`` and ``eps``. It then
    works in :class:`ModelPenalty` and in the solvers. These call it on one vector of magnitudes |x| at a time. For a
    sum of one cost for each entry, subclass :class:`SeparablePenalty`, which adds a mask, a prox and speed.

    Args:
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> class Ratio(te.Penalty):
        ...     def forward(self, x):
        ...         return x.norm(1) / x.norm(2)
        >>> Ratio()(torch.tensor([3.0, -4.0]))
        tensor(1.4000)
    """

    def __init__(self, *, dim: Dim = None, reduction: str = "mean", eps: float = 0.0) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.dim = as_dims(dim)
        self.reduction = reduction
        self.eps = check_number("eps", eps)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the penalty, with operations that autograd can differentiate.

        Args:
            x: A tensor.

        Returns:
            The loss.
        """

    def slope(self, x: Tensor) -> Tensor:
        """Differentiate the penalty with respect to each magnitude |xᵢ|.

        The library's penalties give the slope of each vector's own penalty, before the reduction.

        Args:
            x: A real or complex tensor of any shape.

        Returns:
            A real tensor in the shape of ``x``, which carries no gradient. Where the slope is infinite, at an exact
            zero, a large number stands in.

        Raises:
            ValueError: If the penalty takes logits.
        """
        check_penalty(self)
        return self._slope(as_float(x))

    def extra_repr(self) -> str:
        settings = {**vars(self), **self._buffers}
        return ", ".join(f"{k}={v!r}" for k, v in settings.items() if k[0] != "_" and k != "training")

    def _slope(self, x: Tensor) -> Tensor:
        return _differentiate(self, x)[1]

    def _value_and_slope(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For rows of shape (B, n), each row's unsmoothed penalty, of shape (B, 1), and its slope."""
        return _differentiate(self._of_each, rows)

    def _gradient_and_scale(self, rows: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """For rows that require grad: the gradient of each row's unsmoothed penalty, with a graph of its own.

        Where a rule gives C, also C as a leaf of that graph, and C as a function of x.
        """
        return torch.autograd.grad(self._of_each(rows).sum(), rows, create_graph=True)[0], None, None

    def _of_each(self, rows: Tensor) -> Tensor:
        return torch.stack([self(row).reshape(1) for row in magnitude(rows)])


class FormulaPenalty(Penalty):
    """A penalty that is a function of sums over the magnitudes, which gives it a fast backward pass."""

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Evaluate the penalty.

        Args:
            x: A real or complex tensor of any shape.
            mask: Which vectors count: true or 1 for those that do, and false or 0 for padding. It has the shape of
                ``x`` without ``dim``, or 1 along any axis. With ``dim=None`` it picks entries, and has the shape of
                ``x``, with or without its last axis. What it leaves out has no part in the value or the gradient.

        Returns:
            A scalar. With ``reduction="none"``, a tensor in the shape of ``x`` without ``dim``, and 0 for padding.

        Raises:
            ValueError: If ``mask`` has another shape, or holds negative or fractional values.
        """
        x = to_tensor("x", x)
        kept = None if mask is None else kept_vectors(mask, x, self.dim)
        values = self._values(x, kept)
        if self.dim is None:
            return values
        if kept is not None:
            values = torch.where(kept, values, 0)
        if self.reduction == "none":
            return squeezed(values, self.dim)
        if self.reduction == "sum" or not values.numel():
            return values.sum()
        return values.mean() if kept is None else values.sum() / kept.sum().clamp_min(1)

    @property
    @abstractmethod
    def _formula(self) -> Formula: ...

    @property
    def _follows_formula(self) -> bool:
        """Whether the formula may stand in for ``forward``, which a subclass may have replaced."""
        return type(self).forward is FormulaPenalty.forward

    def _values(self, x: Tensor, kept: Tensor | None) -> Tensor:
        """Each vector's penalty, with ``dim`` kept at length 1."""
        x = as_float(x)
        eps = self.eps
        if kept is not None:
            x = torch.where(kept, x, 0)
            if eps and self.dim is None:  # smoothing would give the masked entries a size again
                x = torch.where(kept, magnitude(x, eps), 0)
                eps = 0.0
        if self._buffers:  # a scale for each vector would have to be cut into parts too
            return evaluate(self._formula, [[x]], self.dim, eps)
        return evaluate_in_parts(self._formula, x, self.dim, eps)

    def _slope(self, x: Tensor) -> Tensor:
        return self._by_formula(Vector([[x]], self.dim, self.eps))[1] if self._follows_formula else super()._slope(x)

    def _value_and_slope(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self._by_formula(Vector([[rows]], (-1,))) if self._follows_formula else super()._value_and_slope(rows)

    def _of_each(self, rows: Tensor) -> Tensor:
        if not self._follows_formula:
            return super()._of_each(rows)
        return run_forward(self._formula, Vector([[rows]], (-1,)))[0].value

    @torch.no_grad()
    def _by_formula(self, vector: Vector) -> tuple[Tensor, Tensor]:
        (value, gain, offset), unit, (profile,) = run_forward(self._formula, vector)
        slope = (profile if offset is None else profile.sub_(offset)).mul_(gain / unit)
        return value, slope.clamp_max_(torch.finfo(slope.dtype).max)


def _differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function's value at |x| and its slope there, also where the caller has turned autograd off."""
    with torch.inference_mode(False), torch.enable_grad():
        magnitudes = floored(x.detach().abs()).requires_grad_()  # at an exact zero, autograd gives |x| no slope
        value = function(magnitudes)
        (slope,) = torch.autograd.grad(value.sum(), magnitudes)
    return value.detach(), slope.clamp_max(torch.finfo(slope.dtype).max)


def check_penalty(penalty: Any) -> Penalty:
    """Refuse what has no slope in the magnitudes."""
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be an instance of a torch_enz penalty, got {penalty!r}")
    if getattr(penalty, "logits", False):
        raise ValueError("penalty must have logits=False here: one on logits is no function of the magnitudes |x|")
    return penalty
