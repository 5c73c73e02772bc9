"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013). With a denoiser D at level d, each round is

    x = argmin ‖Ax − y‖² + ρ‖x − (z − u)‖²,    z = D(x + u),    u = u + x − z,    ρ = λ·σ² / d²

d falls to a level that follows from σ. All is in the units of :class:`Problem`, where the image's contrast is 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._colours import turned
from ._problem import Problem, per_image

_STEPS = 12  # of conjugate gradients in a round, at most
_LEAST_RHO = 1e-5  # below it, single precision would turn rounding into image
_FALL = 2 / 3  # of the rounds; the rest stay at the last level
_FAINTEST = 0.05  # contrast of a colour. A fainter colour is smoothed more, by the root of the ratio.


class Schedule(NamedTuple):
    """d ends at size·(σ² + floor²)^¼: even without noise, what A misses is uncertain."""

    rounds: int
    first: float
    size: float
    floor: float
    lam: float
    firmness: float = 0.0  # ρ is at least this times λ·σ / d, which makes the prior's weight go with σ and not σ²

    def at(self, index: int, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """d and ρ, for a σ of shape (B, 1)."""
        last = self.size * (sigma**2 + self.floor**2) ** 0.25
        level = last * (self.first / last).clamp_min(1) ** max(1 - index / (_FALL * self.rounds), 0)
        return per_image(level), per_image(self.lam * sigma / level * (sigma / level).clamp_min(self.firmness))


class Admm:
    """Its images have shape (T, B, C, H, W), for T sets of measurements that share their settings."""

    def __init__(self, problem: Problem, y: Tensor, start: Tensor, denoise: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.problem, self.denoise, self.back = problem, denoise, problem.adjoint(y)
        self.image = self.fitted = start.expand_as(self.back)  # z and x
        self.gap = torch.zeros_like(self.back)  # u

    def advance(self, level: Tensor, rho: Tensor) -> None:
        problem = self.problem
        self.fitted = problem.data_step(
            self.back, self.image - self.gap, rho.clamp_min(_LEAST_RHO), self.fitted, _STEPS
        )
        noisy, levels = self.fitted + self.gap, level * per_image(problem.contrasts).clamp_min(_FAINTEST).rsqrt()
        self.image = turned(problem.colours.mT, self.denoise(turned(problem.colours, noisy), levels))
        self.gap = noisy - self.image
