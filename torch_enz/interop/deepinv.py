"""The unnormalized entropy as a deepinv prior, and our denoisers as a deepinv denoiser."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils._checks import check_choice
from .._utils._extras import require
from ..imaging._denoise import denoise
from ..imaging.priors._prior import METHODS
from ..measures._magnitudes import as_float
from ..penalties._separable import differentiable_rule
from ..penalties._unnormalized import UnnormalizedEntropyPenalty

require("deepinv", "deepinv")

from deepinv.models import Denoiser  # noqa: E402
from deepinv.optim import Prior  # noqa: E402

__all__ = ["ENZDenoiser", "ENZPrior"]


class ENZPrior(Prior):
    """g(x) = Σ h(|xᵢ| / C) for each image of a batch (B, ...), with an exact prox.

    Further positional arguments, such as deepinv's ``g_param``, are not used: the step is ``gamma``.

    Args:
        scale: The scale C, in the units of x: a positive number, or ``"l2"``, ``"l1"`` or ``"max"`` for that norm of
            each image.
        alpha: The order of h, in (0, 1], as in :class:`UnnormalizedEntropyPenalty`.

    Raises:
        ValueError: If an argument is out of range.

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
        rows = as_float(_rows(x))
        scale = self.penalty.scale
        return self.penalty._gradient(rows, differentiable_rule(scale, rows) if isinstance(scale, str) else scale).view(
            x.shape
        )

    def prox(self, x: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        if isinstance(gamma, Tensor):  # one number, one for each image, or what broadcasts against x
            gamma = gamma.to(x.device)
            gamma = (
                gamma.reshape(-1, 1)
                if gamma.numel() == math.prod(gamma.shape[:1]) and gamma.numel() in (1, len(x))
                else _rows(gamma.expand(x.shape))
            )
        return self.penalty.prox(_rows(x), gamma).view(x.shape)


class ENZDenoiser(Denoiser):
    """:func:`torch_enz.denoise` on a batch (B, C, H, W), for plug-and-play algorithms. No gradient passes through it.

    Its ``sigma`` is a number, one for each image, or ``None`` to find the noise. A complex image counts as two
    channels.

    Args:
        method: The ``method`` of :func:`denoise`.

    Raises:
        ValueError: If there is no such method.

    Example:
        >>> ENZDenoiser()(torch.rand(2, 3, 16, 16), 0.1).shape
        torch.Size([2, 3, 16, 16])
    """

    def __init__(self, method: str = "gradient") -> None:
        super().__init__()
        check_choice("method", method, METHODS)
        self.method = method

    def forward(self, x: Tensor, sigma: Any = None, **kwargs: Any) -> Tensor:
        if x.is_complex():
            return torch.complex(*self(torch.cat([x.real, x.imag], 1), sigma).chunk(2, 1))
        return denoise(x, sigma, self.method, channel_axis=1)


def _rows(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1)
