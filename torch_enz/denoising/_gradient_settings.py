"""Choose λ, C and ε of the gradient methods from how much detail stands above the noise, which has σ = 1."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..penalties._classic import L1Penalty, LogSumPenalty
from ..penalties._separable import SeparablePenalty
from ..penalties._unnormalized import UnnormalizedEntropyPenalty
from ._variational import Variational

_MOST_SAMPLES = 2**20
# The penalty, and its C and λ / C on an image without detail.
_NONCONVEX = {"gradient": (UnnormalizedEntropyPenalty, 17.0, 0.232), "logsum": (LogSumPenalty, 2.3, 1.0)}


class GradientOptions(NamedTuple):
    """The caller's choices; ``None`` leaves one to us."""

    lam: float | None
    scale: float | None
    eps: float | None
    boundary: str
    isotropic: bool
    diagonals: bool | None
    max_iter: int | None


def gradient_denoiser(method: str, image: Tensor, sigma: float, options: GradientOptions) -> Callable[[Tensor], Tensor]:
    """For a (C, H, W) ``image`` already divided by ``sigma``; the options are in the caller's units.

    With a λ from the caller the channels share one norm. Otherwise each gets the settings that suit it.
    """
    if options.lam is not None:
        return _variational(method, image, sigma, options)
    each = [_variational(method, channel, sigma, options) for channel in image.split(1)]
    return lambda part: torch.cat([solve(channel) for solve, channel in zip(each, part.split(1))])


def _variational(method: str, image: Tensor, sigma: float, options: GradientOptions) -> Variational:
    """The constants were fitted for PSNR on photographs and on random shapes, at σ from 0.02 to 0.25."""
    fine, coarse = _detail(image, block=2, quantile=0.7), _detail(image, block=8, quantile=0.5)
    diagonals = method != "tv" if options.diagonals is None else options.diagonals
    penalty: SeparablePenalty
    if method == "tv":
        penalty, scale, eps = L1Penalty(), 1.0, 0.0
        strength = math.exp(0.17 - 0.61 * fine - 0.7 * coarse) * (0.7 if diagonals else 1)
    else:
        kind, scale, strength = _NONCONVEX[method]
        scale = scale * math.exp(1.2 * coarse) if options.scale is None else options.scale / sigma
        penalty, eps = kind(scale), (0.1 * math.exp(1.63 * coarse - 0.42 * fine)) ** 2
        strength *= math.exp(-0.7 * coarse - 0.09 * fine) * (1 if diagonals else 1.4)
    strength *= 1 if options.isotropic else 0.65  # a sum of directions is larger than their norm
    automatic = options.lam is None
    return Variational(
        penalty=penalty,
        lam=strength * scale if options.lam is None else options.lam / sigma ** (1 if method == "tv" else 2),
        eps=eps if options.eps is None else options.eps / sigma**2,
        boundary=options.boundary,
        isotropic=options.isotropic,
        diagonals=diagonals,
        pooling=min(max(4 * coarse - 0.3, 0), 1) if automatic and method != "tv" else 0,
        max_iter=options.max_iter
        or (round(max(40 - 35 * coarse, 10)) if automatic else 3000),  # more smoothing, more steps
        tol=1e-3,
    )


def _detail(image: Tensor, block: int, quantile: float) -> float:
    """From 0, where most differences of block means are just noise, towards 1 for much texture."""
    if min(image.shape[1:]) < 2 * block:
        return 0.5
    means = torch.nn.functional.avg_pool2d(image, block)
    stride = math.ceil(math.sqrt(means.numel() / _MOST_SAMPLES))
    steps = torch.cat([means.diff(dim=axis)[:, ::stride, ::stride].flatten() for axis in (1, 2)]).abs()
    noise = NormalDist(0, math.sqrt(2) / block)
    steps = steps[steps < 4 * noise.stdev]  # clear edges are not texture
    if len(steps) == 0:
        return 0.8  # about the most that the rest can give
    observed = float(steps.kthvalue(math.ceil(quantile * len(steps))).values)
    expected = noise.inv_cdf((1 + quantile) / 2)
    return math.tanh(math.log(max(observed / expected, 1)))
