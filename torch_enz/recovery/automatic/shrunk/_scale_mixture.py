"""The prior of the shrunk estimates: a Gaussian whose variance is itself random.

    zᵢ ~ N(0, τᵢ),    τᵢ = sᵢ · E^ω / Γ(1 + ω),    E ~ Exponential(1),    ω = 2/α − 1

Its tails fall as exp(−|z|^α), so its penalty is the sum Σ|zᵢ|^α inside the Rényi entropy of order α: a ridge at
α = 2, exactly the Lasso's Laplace prior at α = 1, and close to counting as α → 0. sᵢ is the mean variance. With
probability 1/n an entry comes from a slab as wide as b instead, so that one huge entry, such as an image's mean, does
not set the order for all.

Andrews and Mallows, "Scale mixtures of normal distributions", 1974.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian._exact import Cavity

_NODES, _REACH = 16, 3.4  # the quadrature is even in √E, up to a value that one entry in 100,000 exceeds
_CHUNK = 2**14  # entries at a time: every temporary is _NODES times as large


class ScaleMixture(NamedTuple):
    scale: Tensor  # s, (B, n)
    tail: Tensor  # ω, (B, 1)
    slab: Tensor  # the variance of the slab, (B, n)


class Moments(NamedTuple):
    """Of each entry under cavity × prior. The scores are derivatives of the cavity's log likelihood. All (B, n)."""

    mean: Tensor
    variance: Tensor
    scale_score: Tensor  # in log s
    tail_score: Tensor  # in log ω


@lru_cache(maxsize=8)
def _quadrature(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """log E at the nodes, and the log of their masses and of the slab's, as columns."""
    edges = torch.linspace(0, _REACH, _NODES + 1, dtype=dtype, device=device)[:, None]
    masses = torch.cat([-(-edges.square()).exp().diff(dim=0), edges.new_full((1, 1), 1 / n)])
    return 2 * ((edges[1:] + edges[:-1]) / 2).log(), masses.log()


def tilted_moments(prior: ScaleMixture, cavity: Cavity) -> Moments:
    batch, n = prior.scale.shape
    (log_nodes, masses), tail = _quadrature(n, prior.scale.dtype, prior.scale.device), prior.tail[:, None]
    factors, slopes = (tail * log_nodes - (1 + tail).lgamma()).exp(), tail * (log_nodes - (1 + tail).digamma())
    half = 1.0 if cavity.mean.is_complex() else 0.5  # of the real numbers in an entry

    def moments(scale: Tensor, slab: Tensor, mean: Tensor, error: Tensor) -> Moments:
        variances, power = torch.cat([factors * scale, slab], 1), mean.abs().square()
        total = variances + error
        gain, rest, surprise = variances.div_(total), error / total, power / total
        weights = masses.sub(total.log_().add_(surprise), alpha=half).softmax(1)
        gain *= weights
        rest -= (weights * rest).sum(1, keepdim=True)  # varies as the gain does, and does not round to 1
        score = (gain * surprise.sub_(1))[:, :_NODES] * half
        kept, spread = gain.sum(1), rest.square_().mul_(weights).sum(1)
        return Moments(
            kept * mean[:, 0], kept * error[:, 0] + spread * power[:, 0], score.sum(1), (score * slopes).sum(1)
        )

    whole = [part[:, None] for part in (prior.scale, prior.slab, *cavity)]
    if batch * n <= _CHUNK:
        return moments(*whole)
    chunks = (part.split(max(1, _CHUNK // batch), -1) for part in whole)
    return Moments._make(torch.cat(parts, 1) for parts in zip(*map(moments, *chunks)))
