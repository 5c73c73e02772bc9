"""Whether a very different x explains b about as well as a sparse fit z does.

The standard errors of a fit assume that x is about as sparse as the fit. Under a wide kernel, or with few angles, one
large entry may stand for several small ones, and nothing in the fit shows it. An elastic net prefers the small ones:

    v = argmin ½‖A(v − z)‖² + t·(‖v‖₁ + ρ‖v‖² / (2s)),    t = 2σ,    s = ‖z‖² / ‖z‖₁

So go from z towards v, rescaled, while the misfit rises by no more than chance allows, and see how far that is.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner
from ..core._problem import Problem
from ..core._proximal import descend, start_descent
from ..core.fits._description_length import count_of

_LEVEL = 2.0  # t, in σ
_RIDGE = 0.25  # ρ; with more, v is no longer sparse, and any wide A admits it
_CHANCE = 4.0  # noise variances for each nonzero
_LEAST_NOISE = 1e-3  # of ‖b‖: on coherent columns, a wrong support can fit clean data to many digits
_STEPS = 100


def distance_to_rival(problem: Problem, z: Tensor, noise: Tensor, nonnegative: bool) -> Tensor:
    """The relative error (B, 1) that z would have if that rival were the true x. ``noise`` is σ²."""
    noise = noise.clamp_min(_LEAST_NOISE**2)
    clean = problem._replace(b=problem.A(z))
    threshold = _LEVEL * noise.sqrt()
    ridge = _RIDGE * threshold * z.abs().sum(1, keepdim=True) / floored(energy(z))
    # Entries that cancel each other would take long to shrink, so the start is no larger than b.
    descent = start_descent(clean, z / energy(z).sqrt().clamp_min(1))
    for _ in range(_STEPS):
        descent = descend(clean, descent, threshold, momentum=True, nonnegative=nonnegative, ridge=ridge)
    gain = inner(descent.fit, clean.b) / floored(energy(descent.fit))  # undoes the shrinkage
    rise = floored(energy(gain * descent.fit - clean.b))
    move = (gain * descent.z - z) * (_CHANCE * count_of(z) * noise / rise).sqrt().clamp_max(1)
    return torch.sqrt(problem.squared_norm(move) / floored(problem.squared_norm(z + move)))
