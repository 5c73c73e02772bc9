"""The scale-free penalties: ENZ and its Rényi family."""

from torch import Tensor

from ..measures._logits import evaluate_logits
from ..measures._magnitudes import Dim
from ..measures._renyi import RenyiFormula, check_base, check_order
from ._base import FormulaPenalty


class RenyiPenalty(FormulaPenalty):
    """The Rényi ENZ, (Σ πᵢ^α)^(1/(1−α)) with π = |x| / ‖x‖₁. At α = 2 this is Hoyer-Square.

    Args:
        alpha: The Rényi order α, in [0, ∞]. At 0 the gradient vanishes.
        log: Whether to give the entropy in place of the count.
        base: The base of that entropy's logarithm: 2 gives bits, and ``math.e`` gives nats.
        logits: Whether x holds logits. Then π = softmax(x) along ``dim``, and −∞ stands for a probability of 0.
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range, or both ``logits`` and ``eps`` are set.

    Example:
        >>> te.RenyiPenalty(alpha=2.0)(torch.tensor([3.0, -4.0]))
        tensor(1.9600)
    """

    # A penalty that was pickled without these attributes finds them here.
    base = 2.0
    logits = False

    def __init__(
        self,
        alpha: float = 2.0,
        *,
        log: bool = False,
        base: float = 2.0,
        logits: bool = False,
        dim: Dim = None,
        reduction: str = "mean",
        eps: float = 0.0,
    ) -> None:
        super().__init__(dim=dim, reduction=reduction, eps=eps)
        self.alpha = check_order(alpha)
        self.log = log
        self.base = check_base(base)
        self.logits = logits
        if logits and self.eps:
            raise ValueError(f"eps must be 0 with logits=True, since a softmax is smooth already, got {self.eps:g}")

    @property
    def _formula(self) -> RenyiFormula:
        return RenyiFormula(self.alpha, self.base if self.log else None)

    @property
    def _follows_formula(self) -> bool:
        return super()._follows_formula and not self.logits

    def _values(self, x: Tensor, kept: Tensor | None) -> Tensor:
        if self.logits:
            return evaluate_logits(self._formula, x, self.dim, kept)
        return super()._values(x, kept)


class ENZPenalty(RenyiPenalty):
    """The Shannon ENZ, exp(−Σ πᵢ ln πᵢ) with π = |x| / ‖x‖₁.

    It suits tensors whose sum is fixed, such as probabilities: a scale-free loss also falls when a few entries
    inflate. On weights use :class:`Proximal`, and on activations :class:`TargetPenalty`.

    Args:
        log: Whether to give the entropy in place of the count.
        base: The base of that entropy's logarithm: 2 gives bits, and ``math.e`` gives nats.
        logits: Whether x holds logits. Then π = softmax(x) along ``dim``, and −∞ stands for a probability of 0.
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range, or both ``logits`` and ``eps`` are set.

    Example:
        >>> te.ENZPenalty()(torch.tensor([2.0, -2.0, 0.0]))
        tensor(2.)
        >>> logits = torch.tensor([[0.0, 0.0, 0.0], [5.0, 5.0, -torch.inf], [torch.nan, 0.0, 0.0]])
        >>> te.ENZPenalty(dim=-1, logits=True)(logits, mask=torch.tensor([True, True, False]))
        tensor(2.5000)
    """

    def __init__(
        self,
        *,
        log: bool = False,
        base: float = 2.0,
        logits: bool = False,
        dim: Dim = None,
        reduction: str = "mean",
        eps: float = 0.0,
    ) -> None:
        super().__init__(1.0, log=log, base=base, logits=logits, dim=dim, reduction=reduction, eps=eps)
