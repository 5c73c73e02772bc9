"""The unnormalized entropy as a deepinv prior."""

from typing import Any

from torch import Tensor

from .._extras import require
from ..measures._magnitudes import direction
from ..penalties._unnormalized import UnnormalizedEntropyPenalty

require("deepinv", "deepinv")

from deepinv.optim import Prior  # noqa: E402

__all__ = ["ENZPrior"]


class ENZPrior(Prior):
    """g(x) = Σ h(|xᵢ| / C) for each image of a batch (B, ...), with an exact prox.

    Further positional arguments, such as deepinv's ``g_param``, are not used: the step is ``gamma``.

    Args:
        scale, alpha: C and the order, as in :class:`torch_enz.UnnormalizedEntropyPenalty`.

    Example:
        >>> ENZPrior(scale=1.0).prox(torch.tensor([[0.1, 2.0]]), None, gamma=0.1)
        tensor([[0., 2.]])
    """

    def __init__(self, scale: float | str = 1.0, *, alpha: float = 1.0) -> None:
        super().__init__()
        self.explicit_prior = True
        self.penalty = UnnormalizedEntropyPenalty(scale, alpha=alpha, dim=1, reduction="none")

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.penalty(_rows(x))

    def grad(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return direction(x) * self.penalty.slope(_rows(x)).view(x.shape)

    def prox(self, x: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        if isinstance(gamma, Tensor):  # one number, or one for each image
            gamma = gamma.to(x.device).reshape(-1, 1)
        return self.penalty.prox(_rows(x), gamma).view(x.shape)


def _rows(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1)
