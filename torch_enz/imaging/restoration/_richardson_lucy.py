"""Richardson–Lucy iteration (1972 and 1974), for an image and measurements that cannot be negative:

    x ← x · Aᵀ(y / Ax) / Aᵀ1

It sharpens points of light on a dark ground, which a prior on gradients flattens. Each step starts from an
extrapolation of the last two (Biggs and Andrews, Applied Optics, 1997).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._problem import Problem

_STEPS = 32  # about as far as 150 steps without extrapolation
_DARKEST = 1e-6  # of the image's contrast
_UNSEEN = 1e-3  # a pixel that A sees this little, beside the one that it sees most, stays as it is


def richardson_lucy(problem: Problem) -> Iterator[Tensor]:
    """The iterates, from a plain image. They mean nothing for an image with negative pixels."""
    black = problem.black.expand_as(problem.guess).contiguous()
    y, coverage = problem.residual(black).clamp_min(0), problem.adjoint(torch.ones_like(problem.y))
    seen = coverage > _UNSEEN * coverage.amax((1, 2, 3), keepdim=True)
    x = last = (-black).clamp_min(_DARKEST)
    for step in range(_STEPS):
        ahead = x * (x / last) ** (step / (step + 3))
        factors = problem.adjoint(y / problem.forward(ahead).clamp_min(_DARKEST)) / coverage
        x, last = (ahead * factors.where(seen, 1)).clamp_min(_DARKEST), x
        yield x + black
