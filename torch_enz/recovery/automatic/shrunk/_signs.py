"""Shrunk estimates of one sign: where the caller asks for it, or where the data plainly show it.

In tomography and deconvolution, knowing the sign does more than sparsity does. The Lasso gets that by accident, since
such an A measures Σxᵢ, and ‖x‖₁ exceeds it only by the negative entries.
"""

import math

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ..gaussian._exact import Cavity
from ._scale_mixture import Moments

_ONE_SIDED = 0.8  # the mean sign, weighted by energy, from which a sign prevails
_ALIKE = (
    0.12  # this fraction of the entries, the largest, weigh alike: an image's coarse wavelets must not decide for all
)
_PROOF = 4.0  # standard errors, at which an entry keeps its own sign
_RARE = 0.02  # no sign prevails if more of the proven entries than this have the other
_PINNED = 1e-3  # what is left of the variance of an entry that is held at zero


def prevailing_sign(z: Tensor, cavity: Cavity) -> Tensor:
    """1, −1 or 0 for each problem, as (B, 1)."""
    if z.is_complex():
        return torch.zeros_like(cavity.variance[:, :1])
    ceiling = z.abs().topk(math.ceil(_ALIKE * z.shape[1])).values[:, -1:]
    z, proven = z.clamp(-ceiling, ceiling), _proven(cavity)
    balance = (z * z.abs()).sum(1, keepdim=True) / floored(energy(z))
    rare = (proven & (z * balance < 0)).sum(1, keepdim=True) <= _RARE * proven.sum(1, keepdim=True)
    return balance.sign() * (rare & (balance.abs() > _ONE_SIDED))


def with_sign(moments: Moments, cavity: Cavity, sign: Tensor, strict: bool) -> Moments:
    """Hold the entries of the other sign at zero; unless ``strict``, not those that prove it."""
    held = moments.mean.real * sign < 0
    if not strict:
        held &= ~_proven(cavity)
    variance = torch.where(held, _PINNED * moments.variance, moments.variance)
    return moments._replace(mean=moments.mean.masked_fill(held, 0), variance=variance)


def _proven(cavity: Cavity) -> Tensor:
    return cavity.mean.abs().square() > _PROOF**2 * cavity.variance
