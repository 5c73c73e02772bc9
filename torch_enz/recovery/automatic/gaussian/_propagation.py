"""One step of expectation propagation, for any separable prior.

The posterior under Gaussian sites gives each entry a cavity N(r, e). The true prior turns that into a mean μ(r), with
the slope ρ = dμ/dr. The new site makes the ridge reproduce both:

    q = e·ρ / (1 − ρ),    c = (μ − ρ·r) / (1 − ρ)

The noise level takes one step of MacKay's fixed-point iteration: σ² ← σ²·misfit / freedom.

Minka, "Expectation propagation for approximate Bayesian inference", 2001; MacKay, "Bayesian interpolation", 1992.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._exact import Posterior, Sites

_WIDEST = 10.0  # of a site, in ‖b‖²: as good as free, and small enough for Cholesky
_CERTAIN = 0.01  # 1 − ρ, below which a site needs no centre, and the formula for it is 0 / 0


class Damping(NamedTuple):
    kept: float  # the fraction of the old sites that stays
    steepest: float  # ρ of an entry that may or may not be zero, which would otherwise exceed 1 and give a negative q


def next_sites(
    sites: Sites, posterior: Posterior, mean: Tensor, slope: Tensor, gain: Tensor, damping: Damping
) -> Sites:
    """``mean`` is μ, ``slope`` is ρ, and ``gain`` is the fraction of its cavity that the prior leaves to an entry."""
    (value, error), eps = posterior.cavity, torch.finfo(slope.dtype).eps
    slope = slope.minimum(gain.lerp(torch.ones_like(gain), damping.steepest))
    slope = slope.lerp_(posterior.determined, damping.kept).clamp_(eps**2, 1 - 8 * eps)
    rest, offset = 1 - slope, mean.lerp(posterior.mean, damping.kept).addcmul_(slope, value, value=-1)
    variances, centres = (error * slope).div_(rest).clamp_max_(_WIDEST), offset.div_(rest)
    noise = (sites.noise * posterior.misfit).div_(posterior.freedom)
    return Sites(variances, centres.masked_fill_(rest < _CERTAIN, 0), noise)
