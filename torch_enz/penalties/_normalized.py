"""The scale-free penalties: ENZ and its Rényi family."""

import math

from torch import Tensor

from ..measures._magnitudes import Dim, Dims
from ..measures._renyi import Renyi, check_order, renyi_sums
from ._base import Penalty
from ._evaluation import Outcome, Sums, Vector
from ._scales import largest


class RenyiPenalty(Penalty):
    """The Rényi ENZ, (Σ πᵢ^α)^(1/(1−α)) with π = |x| / ‖x‖₁. At α = 2 this is Hoyer-Square.

    Args:
        alpha: The Rényi order α, in [0, ∞]. At 0 the gradient vanishes.
        log: Whether to give the entropy in bits in place of the count.
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.RenyiPenalty(alpha=2.0)(torch.tensor([3.0, -4.0]))
        tensor(1.9600)
    """

    def __init__(
        self,
        alpha: float = 2.0,
        *,
        log: bool = False,
        dim: Dim = None,
        reduction: str = "mean",
        eps: float = 0.0,
    ) -> None:
        super().__init__(dim=dim, reduction=reduction, eps=eps)
        self.alpha = check_order(alpha)
        self.log = log

    def _unit(self, vector: Vector) -> Tensor:
        return largest(vector)

    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        return renyi_sums(z, self.alpha, dims, out)

    def _outcome(self, *sums: Tensor) -> Outcome:
        renyi = Renyi(sums[0], sums[1], self.alpha)
        if self.log:
            return Outcome(renyi.bits(), renyi.slope_gain(sums[0].sign() / math.log(2)), renyi.offset)
        count = renyi.count()
        return Outcome(count, renyi.slope_gain(count), renyi.offset)


class ENZPenalty(RenyiPenalty):
    """The Shannon ENZ, exp(−Σ πᵢ ln πᵢ) with π = |x| / ‖x‖₁.

    It suits tensors whose sum is fixed, such as probabilities: a scale-free loss also falls when a few entries
    inflate. On weights use :class:`Proximal`, and on activations :class:`TargetPenalty`.

    Args:
        log: Whether to give the entropy in bits in place of the count.
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.ENZPenalty()(torch.tensor([2.0, -2.0, 0.0]))
        tensor(2.)
    """

    def __init__(self, *, log: bool = False, dim: Dim = None, reduction: str = "mean", eps: float = 0.0) -> None:
        super().__init__(1.0, log=log, dim=dim, reduction=reduction, eps=eps)
