"""Choose λ, C and ε of the gradient methods from how much detail stands above the noise, which has σ = 1."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._chunks import per_chunk
from ...penalties._classic import L1Penalty, LogSumPenalty
from ...penalties._separable import SeparablePenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from .._statistics import quantile, sample
from ._variational import Settings, Variational

_MOST_STEPS = 3000


class Rule(NamedTuple):
    """A setting as a function of the amounts of fine and of coarse detail."""

    without_detail: float
    by_fine: float
    by_coarse: float

    def at(self, fine: Tensor, coarse: Tensor) -> Tensor:
        return self.without_detail * torch.exp(self.by_fine * fine + self.by_coarse * coarse)


# `benchmarks/refit.py gradient` refits these. A strength is λ / C.
TV_STRENGTH, ROOT_EPS = Rule(1.185, -0.61, -0.7), Rule(0.1, -0.42, 1.63)
ENTROPY_STRENGTH, ENTROPY_SCALE = Rule(0.232, -0.09, -0.7), Rule(17.0, 0.0, 1.2)
LOGSUM_STRENGTH, LOGSUM_SCALE = Rule(1.0, -0.09, -0.7), Rule(2.3, 0.0, 1.2)


class GradientOptions(NamedTuple):
    """The caller's choices; ``None`` leaves one to us."""

    lam: float | None = None
    scale: float | None = None
    eps: float | None = None
    boundary: str = "neumann"
    isotropic: bool = True
    diagonals: bool | None = None
    max_iter: int | None = None


def gradient_denoiser(method: str, image: Tensor, unit: Tensor, options: GradientOptions) -> Callable[[Tensor], Tensor]:
    """For parts of a (B, C, H, W) ``image``. The options are in the caller's units, of which 1 here is ``unit``, (B,).

    With a λ from the caller the channels share one norm. Otherwise each gets the settings that suit it.
    """
    together = 1 if options.lam is None else image.shape[1]
    unit = unit.repeat_interleave(image.shape[1] // together).view(-1, 1, 1, 1)
    solver, settings, steps = _choose(method, image.reshape(-1, together, *image.shape[2:]), unit, options)

    def solve(part: Tensor) -> Tensor:
        planes = part.reshape(-1, together, *part.shape[2:])
        count = per_chunk(part, 8 * planes[0].numel())
        chunks = (slice(start, start + count) for start in range(0, len(planes), count))
        return torch.cat([solver(planes[c], Settings(*(t[c] for t in settings)), steps[c]) for c in chunks]).view_as(
            part
        )

    return solve


def _choose(
    method: str, image: Tensor, unit: Tensor, options: GradientOptions
) -> tuple[Variational, Settings, list[int]]:
    fine, coarse = _detail(image, block=2, fraction=0.7), _detail(image, block=8, fraction=0.5)
    diagonals = method != "tv" if options.diagonals is None else options.diagonals
    automatic, none = options.lam is None, torch.zeros_like(fine)
    penalty: SeparablePenalty
    if method == "tv":
        penalty, scale, root_eps, pooling = L1Penalty(), none + 1, none, none
        strength = TV_STRENGTH.at(fine, coarse) * (0.7 if diagonals else 1)
    else:
        entropy = method == "gradient"
        penalty, root_eps = (UnnormalizedEntropyPenalty if entropy else LogSumPenalty)(1.0), ROOT_EPS.at(fine, coarse)
        strength = (ENTROPY_STRENGTH if entropy else LOGSUM_STRENGTH).at(fine, coarse) * (1 if diagonals else 1.4)
        scale = (ENTROPY_SCALE if entropy else LOGSUM_SCALE).at(fine, coarse)
        scale = scale if options.scale is None else options.scale / unit
        pooling = (4 * coarse - 0.3).clamp(0, 1) if automatic else none
    if options.lam is not None:
        strength = options.lam / unit if method == "tv" else options.lam / unit / (unit * scale)
    elif not options.isotropic:
        strength = 0.65 * strength  # a sum of directions is larger than their norm
    if options.eps is not None:
        root_eps = math.sqrt(options.eps) / unit
    if automatic and options.max_iter is None:  # more smoothing, more steps
        steps = ((40 - 35 * coarse) / 4).round().clamp_min(3).mul(4).long().flatten().tolist()
    else:
        steps = [options.max_iter or _MOST_STEPS] * len(image)
    settings = Settings(*(t.to(image.dtype) for t in (strength, scale, root_eps, pooling)))
    return Variational(penalty, options.boundary, options.isotropic, diagonals), settings, steps


def _detail(image: Tensor, block: int, fraction: float) -> Tensor:
    """From 0, where most differences of block means are just noise, towards 1 for much texture: (B, 1, 1, 1)."""
    if min(image.shape[2:]) < 2 * block:
        return image.new_full((len(image), 1, 1, 1), 0.5)
    means = torch.nn.functional.avg_pool2d(image, block)
    steps = torch.cat([sample(means.diff(dim=axis)).flatten(1) for axis in (2, 3)], 1).abs()
    noise = NormalDist(0, math.sqrt(2) / block)
    observed = quantile(steps, fraction, steps < 4 * noise.stdev)  # clear edges are not texture
    detail = (observed / noise.inv_cdf((1 + fraction) / 2)).clamp_min(1).log().tanh()
    return detail.nan_to_num(0.8).view(-1, 1, 1, 1)  # with edges alone: about the most that the rest can give
