"""Denoise a one-dimensional trace whose noise has σ = 1.

Three kinds of estimate are made, each at several strengths. Steps minimise ½‖x − y‖² + λ·Σ h(|xᵢ₊₁ − xᵢ| / C) by
reweighted least squares, with the entropy h(z) = z − z ln z and with total variation. Smooth curves are Whittaker's
(1923), which penalise ‖x″‖². The result is the mean of all, weighted by exp(−SURE / T), which is nearly as good as the
best of them (Leung and Barron, IEEE Trans. Information Theory, 2006). SURE is ‖x − y‖² + 2·(degrees of freedom), and a
second run on a perturbed trace gives those.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inverse._trace import random_signs, trace_estimate
from ..._utils._chunks import per_chunk
from ..._utils._numerics import table_like, widest
from ...measures._magnitudes import energy
from ...operators._dct import dct
from ...penalties._unnormalized import UnnormalizedEntropyPenalty

_STRENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0)  # λ / C. Total variation, which shrinks every jump, gets a quarter of each.
_SCALE = 5.0  # C: a larger jump is not shrunk at all
_ROUNDS = 30
_TEMPERATURE = 20.0  # T: theory asks for at least 4, and the estimated degrees of freedom add scatter
_FIRST_EPS, _LAST_EPS = 1.0, 1e-3  # added to each jump's size; a slow fall avoids poor minima
_PERTURBATION = 0.5  # large enough to make and unmake jumps, as other noise would
_ENTROPY = UnnormalizedEntropyPenalty(1.0)


def denoise_trace(noisy: Tensor) -> Tensor:
    """(B, C, N) -> (B, C, N)."""
    y = noisy.to(widest(noisy.device))
    probe = random_signs(y.shape[-1:], y, seed=0)
    steps, perturbed = _steps(torch.stack([y, y + _PERTURBATION * probe])).unbind(1)
    freedoms = trace_estimate(probe[None], (perturbed - steps)[None]) / _PERTURBATION
    cutoffs = 2 ** torch.arange(y.shape[-1].bit_length() + 2, dtype=y.dtype, device=y.device)
    frequencies = torch.arange(y.shape[-1], dtype=y.dtype, device=y.device)
    gains = 1 / (1 + (frequencies / cutoffs.view(-1, 1, 1, 1)) ** 4)
    curves = dct(dct(y, (-1,)) * gains, (-1,), inverse=True)
    risks = torch.cat([energy(steps - y) + 2 * freedoms, energy(curves - y) + 2 * gains.sum(-1, keepdim=True)])
    return (torch.cat([steps, curves]) * (-risks / _TEMPERATURE).softmax(0)).sum(0).to(noisy.dtype)


def _steps(y: Tensor) -> Tensor:
    """The fits at every strength along a new first axis: those under the entropy, and then under total variation."""
    strengths = table_like(_STRENGTHS + tuple(strength / 4 for strength in _STRENGTHS), y)
    fits = []
    for numbers in torch.arange(len(strengths), device=y.device).split(per_chunk(y, y.numel(), arrays=8)):
        strength, by_entropy = (t.view(-1, *[1] * y.ndim) for t in (strengths[numbers], numbers < len(_STRENGTHS)))
        x = right = y.expand(len(numbers), *y.shape)
        for index in range(_ROUNDS):
            sizes = x.diff().abs_() + _FIRST_EPS * math.pow(_LAST_EPS / _FIRST_EPS, index / (_ROUNDS - 1))
            slopes = _ENTROPY.cost_slope(sizes / _SCALE).where(by_entropy, 1)
            x = solve_chain(torch.ones_like(y), pad(slopes * strength / sizes, (0, 1)), right)
        fits.append(x)
    return torch.cat(fits)


def solve_chain(own: Tensor, links: Tensor, right: Tensor) -> Tensor:
    """Minimise Σ ownᵢ·xᵢ² + linksᵢ·(xᵢ₊₁ − xᵢ)² − 2·rightᵢ·xᵢ, where the last link is 0.

    This is cyclic reduction (Hockney, 1965): eliminating every second unknown leaves a chain of half the length.
    """
    length = right.shape[-1]
    if length == 1:
        return right / own
    own, links, right = (pad(t, (0, length % 2), value=value) for t, value in ((own, 1), (links, 0), (right, 0)))
    before = links[..., 0::2]
    after = links[..., 1::2]
    total = own[..., 1::2] + before + after
    back = before / total
    on = after / total

    def gathered(t: Tensor) -> Tensor:
        return t[..., 0::2] + back * t[..., 1::2] + (on * t[..., 1::2]).roll(1, -1)

    even = solve_chain(gathered(own), back * after, gathered(right))
    odd = right[..., 1::2] / total + back * even + on * even.roll(-1, -1)
    return torch.stack([even, odd], -1).flatten(-2)[..., :length]
