"""The separable surrogate of the entropy."""

import torch
from torch import Tensor

from .._utils._checks import check_number
from ..measures._evaluation import Outcome, Sums
from ..measures._magnitudes import Dim, Dims, floored
from ..measures._renyi import log_alpha, renyi_sums
from ._separable import SeparablePenalty


class UnnormalizedEntropyPenalty(SeparablePenalty):
    """Σ h(|xᵢ| / C), with h(z) = z − z ln z up to z = 1 and h = 1 beyond.

    An entry above C costs 1 and is not shrunk, so the penalty tends to ‖x‖₀ as C falls. :meth:`prox` is exact.

    The penalty is in nats, whereas :func:`unnormalized_entropy` is in bits unless it is given ``base=math.e``.

    Args:
        scale: The scale C, in the units of x. It is a positive number; or a tensor that holds one, or one for each
            vector with ``dim`` kept at length 1; or one of the rules ``"l2"``, ``"l1"`` and ``"max"``, for that norm of
            each vector. C carries no gradient, so ``gradcheck`` needs a number. The default is the paper's ‖x‖₂.
        alpha: An order in (0, 1], for h(z) = (z^α − αz) / (1 − α). A smaller one is closer to counting.
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> penalty = te.UnnormalizedEntropyPenalty(scale=1.0)
        >>> penalty(torch.tensor([0.0, 1.0, -50.0]))
        tensor(2.)
        >>> penalty.prox(torch.tensor([0.1, 0.6, 2.0]), step=0.1)
        tensor([0.0000, 0.5380, 2.0000])
    """

    def __init__(
        self,
        scale: float | str | Tensor = "l2",
        *,
        alpha: float = 1.0,
        dim: Dim = None,
        reduction: str = "mean",
        eps: float = 0.0,
    ) -> None:
        super().__init__(scale, dim=dim, reduction=reduction, eps=eps)
        self.alpha = check_number("alpha", alpha, positive=True, at_most=1)

    def cost(self, z: Tensor) -> Tensor:
        z = z.clamp_max(1)
        return z - z * log_alpha(z, self.alpha)

    def cost_slope(self, z: Tensor) -> Tensor:
        return -self.alpha * log_alpha(z.clamp_max(1), self.alpha)

    def _quick_shrinkage(self, z: Tensor, weight: Tensor) -> Tensor:
        """One Newton step from u = z on u + weight · h′(u) = z. Its error is of the third order in the weight."""
        z = z.clamp_(torch.finfo(z.dtype).tiny, 1)
        one = z.new_ones(())
        if self.alpha == 1:
            descent, bend = z.log(), -one  # −h′(z) and z·h″(z)
        else:
            descent = -self.cost_slope(z)
            bend = -self.alpha * z ** (self.alpha - 1)
        # Where the denominator is not positive, the equation has no root below z, and the result is 0.
        denominator = floored(torch.addcdiv(bend, z, weight, out=z), out=z)
        return torch.addcdiv(one, descent, denominator, out=z).clamp_min_(0)

    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        if self.alpha != 1:
            return super()._sums(z, dims, out)
        if not isinstance(self.scale, str):  # no entry exceeds a norm
            z = z.clamp_max(1) if torch.is_grad_enabled() else z.clamp_max_(1)
        return renyi_sums(z, 1.0, dims, out)  # one logarithm serves the cost and the slope

    def _outcome(self, *sums: Tensor) -> Outcome:
        return super()._outcome(*sums) if self.alpha != 1 else Outcome(sums[0] - sums[1], -1.0)
