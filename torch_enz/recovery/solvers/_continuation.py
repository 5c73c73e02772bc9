"""Thresholds that lead a nonconvex penalty past its poor minima: they start high and wide, and fall to its slopes.

    thresholdᵢ = max(slope(√(|xᵢ|² + level²)), level · w(|xᵢ| / level)),    w(t) = 1 / (1 + t / width)

The second term is the slope of a log-sum penalty whose strength and scale vanish with the level. It does not depend on
the caller's penalty, which at a small λ may be flat wherever x has any size.

Hale, Yin and Zhang, "Fixed-point continuation for ℓ1-minimization: methodology and convergence", 2008.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ...penalties._separable import SeparablePenalty
from ._scaled_problem import ScaledProblem

_WIDTH = 10.0  # from 1 to 10 it matters little
_HEAVY_SMOOTHING = 1e-4  # in ‖b‖: above it, n smoothed zeros can outweigh the true entries


def first_level(problem: ScaledProblem, x: Tensor) -> Tensor:
    """No higher threshold lets a new entry in."""
    return problem._data.largest_correlation(x)


def smoothed_slopes(problem: ScaledProblem, magnitudes: Tensor, level: Tensor) -> Tensor:
    slopes = problem.slope(magnitudes)
    if not isinstance(problem._penalty, SeparablePenalty):
        # Under heavy smoothing a scale-free penalty falls fastest by inflating x. Lifting its slopes to be ≥ 0 makes
        # them those of its unnormalized form.
        unit = problem._penalty_unit
        least = (slopes / floored(unit)).amin(-1, keepdim=True).clamp_max(0)
        slopes -= least * unit * (level > _HEAVY_SMOOTHING)
    return slopes


def thresholds(problem: ScaledProblem, x: Tensor, level: Tensor) -> Tensor:
    slopes = smoothed_slopes(problem, torch.hypot(x.abs(), level), level)
    guide = level / (1 + x.abs() / floored(_WIDTH * level))
    return slopes + (guide - slopes.clamp_min(0)).clamp_min(0)
