"""What all penalties share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from .._checks import check_choice, check_number
from ..measures._magnitudes import Dim, Dims, as_dims, as_float, squeezed
from ._evaluation import Outcome, Sums, Vector, evaluate, run_forward


class Penalty(nn.Module, ABC):
    """The type of all penalties: tensor in, loss out. To add one, subclass :class:`SeparablePenalty`.

    Args:
        dim: The axes that form one vector; ``None`` for the whole tensor.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the vectors.
        eps: Smoothing: each |x| becomes √(|x|² + eps).

    Example:
        >>> te.ENZPenalty(dim=1, reduction="none")(torch.tensor([[1.0, 1.0], [1.0, 0.0]]))
        tensor([2., 1.])
    """

    def __init__(self, *, dim: Dim = None, reduction: str = "mean", eps: float = 0.0) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.dim = as_dims(dim)
        self.reduction = reduction
        self.eps = check_number("eps", eps)

    def forward(self, x: Tensor) -> Tensor:
        values = evaluate(self, (as_float(x),), self.dim)
        if self.dim is None or self.reduction == "none":
            return squeezed(values, self.dim)
        return values.mean() if self.reduction == "mean" and values.numel() else values.sum()

    def slope(self, x: Tensor) -> Tensor:
        """The derivative of each vector's penalty in each of its magnitudes, in the shape of ``x``.

        It carries no gradient. Where it is infinite, at an exact zero, a large number stands in.
        """
        return self._value_and_slope(as_float(x), self.dim, self.eps)[1]

    @torch.no_grad()
    def _value_and_slope(self, x: Tensor, dims: Dims, eps: float = 0.0) -> tuple[Tensor, Tensor]:
        (value, gain, offset), unit, (profile,) = run_forward(self, Vector([[x]], dims, eps))
        slope = (profile if offset is None else profile.sub_(offset)).mul_(gain / unit)
        return value, slope.clamp_max_(torch.finfo(slope.dtype).max)

    def extra_repr(self) -> str:
        settings = {**vars(self), **self._buffers}
        return ", ".join(f"{k}={v!r}" for k, v in settings.items() if k[0] != "_" and k != "training")

    @abstractmethod
    def _unit(self, vector: Vector) -> Tensor | float:
        """What magnitudes are divided by to give z. It carries no gradient."""

    @abstractmethod
    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        """May overwrite ``z`` where autograd is off, and may store the profile in ``out``."""

    @abstractmethod
    def _outcome(self, *sums: Tensor) -> Outcome: ...


def check_penalty(penalty: Penalty) -> Penalty:
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be an instance of a torch_enz penalty, got {penalty!r}")
    return penalty
