"""The usual alternatives, behind the same interface."""

import torch
from torch import Tensor

from ..measures._magnitudes import Dim, floored
from ._separable import SeparablePenalty


class L1Penalty(SeparablePenalty):
    """The ℓ1 norm, Σ |xᵢ|. Its prox is the soft threshold.

    Args:
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.L1Penalty().prox(torch.tensor([0.5, -3.0]), step=1.0)
        tensor([ 0., -2.])
    """

    def __init__(self, *, dim: Dim = None, reduction: str = "mean", eps: float = 0.0) -> None:
        super().__init__(dim=dim, reduction=reduction, eps=eps)

    def cost(self, z: Tensor) -> Tensor:
        return z

    def cost_slope(self, z: Tensor) -> Tensor:
        return torch.ones_like(z)

    def _local_minimum(self, z: Tensor, weight: Tensor | float) -> Tensor:
        return (z - weight).clamp_min(0)

    def _quick_shrinkage(self, z: Tensor, weight: Tensor) -> Tensor:
        return self._local_minimum(z, weight).div_(floored(z, z))


class LogSumPenalty(SeparablePenalty):
    """The log-sum penalty, Σ ln(1 + |xᵢ| / C). Its prox is exact.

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
        >>> te.LogSumPenalty(scale=0.5)(torch.tensor([0.0, -0.5]))
        tensor(0.6931)
    """

    def cost(self, z: Tensor) -> Tensor:
        return z.log1p()

    def cost_slope(self, z: Tensor) -> Tensor:
        return (1 + z).reciprocal()

    def _local_minimum(self, z: Tensor, weight: Tensor | float) -> Tensor:
        # The larger root of (z − u)(1 + u) = weight, in a form that neither cancels nor overflows.
        ratio = weight / (1 + z)
        root = floored(1 - 4 * ratio / (1 + z)).sqrt()
        return (z - 2 * ratio / (1 + root)).clamp_min(0)
