"""The usual rivals, behind the same interface."""

import torch
from torch import Tensor

from ..measures._magnitudes import Dim, floored
from ._separable import SeparablePenalty


class L1Penalty(SeparablePenalty):
    """Σ |xᵢ|. Its prox is the soft threshold. For the arguments, see :class:`Penalty`.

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
    """Σ ln(1 + |xᵢ| / C), with an exact prox. For the arguments, see :class:`SeparablePenalty`.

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
        pull = weight / (1 + z)
        root = floored(1 - 4 * pull / (1 + z)).sqrt()
        return (z - 2 * pull / (1 + root)).clamp_min(0)
