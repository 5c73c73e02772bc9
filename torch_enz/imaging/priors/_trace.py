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
from ..._utils._numerics import widest
from ...operators._dct import dct
from ...penalties._classic import L1Penalty
from ...penalties._separable import SeparablePenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty

_STRENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0)  # λ / C. Total variation, which shrinks every jump, gets a quarter of each.
_SCALE = 5.0  # C: a larger jump is not shrunk at all
_ROUNDS = 30
_TEMPERATURE = 20.0  # T: theory asks for at least 4, and the estimated degrees of freedom add scatter
_FIRST_EPS, _LAST_EPS = 1.0, 1e-3  # added to each jump's size; a slow fall avoids poor minima
_PERTURBATION = 0.5  # large enough to make and unmake jumps, as other noise would


def denoise_trace(noisy: Tensor) -> Tensor:
    """(..., N) -> (..., N)."""
    y = noisy.to(widest(noisy.device))
    probe, estimates, freedoms = random_signs(y.shape[-1:], y, seed=0), [], []
    entropy, variation = UnnormalizedEntropyPenalty(1.0), L1Penalty()
    for strength, kind in [(s, entropy) for s in _STRENGTHS] + [(s / 4, variation) for s in _STRENGTHS]:
        own, twin = _steps(torch.stack([y, y + _PERTURBATION * probe]), strength, kind)
        estimates.append(own)
        freedoms.append(trace_estimate(probe[None], (twin - own)[None] / _PERTURBATION))
    spectrum, frequencies = dct(y, (-1,)), torch.arange(y.shape[-1], dtype=y.dtype, device=y.device)
    for octave in range(y.shape[-1].bit_length() + 2):
        gains = 1 / (1 + (frequencies / 2**octave) ** 4)
        estimates.append(dct(spectrum * gains, (-1,), inverse=True))
        freedoms.append(gains.sum())
    risks = torch.stack([(x - y).square().sum(-1, keepdim=True) + 2 * df for x, df in zip(estimates, freedoms)])
    return (torch.stack(estimates) * (-risks / _TEMPERATURE).softmax(0)).sum(0).to(noisy.dtype)


def _steps(y: Tensor, strength: float, penalty: SeparablePenalty) -> Tensor:
    x = y
    for index in range(_ROUNDS):
        sizes = x.diff().abs_() + _FIRST_EPS * math.pow(_LAST_EPS / _FIRST_EPS, index / (_ROUNDS - 1))
        x = solve_chain(torch.ones_like(y), pad(penalty.cost_slope(sizes / _SCALE) * strength / sizes, (0, 1)), y)
    return x


def solve_chain(own: Tensor, links: Tensor, right: Tensor) -> Tensor:
    """Minimise Σ ownᵢ·xᵢ² + linksᵢ·(xᵢ₊₁ − xᵢ)² − 2·rightᵢ·xᵢ, where the last link is 0.

    This is cyclic reduction (Hockney, 1965): eliminating every second unknown leaves a chain of half the length.
    """
    length = right.shape[-1]
    if length == 1:
        return right / own
    own, links, right = (pad(t, (0, length % 2), value=value) for t, value in ((own, 1), (links, 0), (right, 0)))
    before, after = links[..., 0::2], links[..., 1::2]
    total = own[..., 1::2] + before + after
    back, on = before / total, after / total

    def gathered(t: Tensor) -> Tensor:
        return t[..., 0::2] + back * t[..., 1::2] + (on * t[..., 1::2]).roll(1, -1)

    even = solve_chain(gathered(own), back * after, gathered(right))
    odd = right[..., 1::2] / total + back * even + on * even.roll(-1, -1)
    return torch.stack([even, odd], -1).flatten(-2)[..., :length]
