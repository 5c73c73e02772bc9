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

_LEAST_RHO = 1e-5  # below it, single precision would turn rounding into image
_SETTLING = 0.5  # rounds at the last level, for each round in which the level falls
_FAINTEST = 0.05  # contrast of a colour. A fainter colour is smoothed more, by the root of the ratio.


class Schedule(NamedTuple):
    """d falls from ``first`` to size·(σ² + floor²)^¼: even without noise, what A misses is uncertain."""

    falling: int  # rounds
    first: float
    size: float
    floor: float
    lam: float
    firmness: float = 0.0  # ρ is at least this times λ·σ / d, which makes the prior's weight go with σ and not σ²

    @property
    def rounds(self) -> int:
        return round((1 + _SETTLING) * self.falling)

    def at(self, index: int, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """d and ρ, for a σ of shape (B, 1)."""
        last = self.size * (sigma**2 + self.floor**2) ** 0.25
        level = last * (self.first / last).clamp_min(1) ** max(1 - index / self.falling, 0)
        return per_image(level), per_image(self.lam * sigma / level * (sigma / level).clamp_min(self.firmness))


class Admm:
    def __init__(
        self, problem: Problem, schedule: Schedule, denoise: Callable[[Tensor, Tensor, int], Tensor], start: Tensor
    ) -> None:
        self.problem, self.schedule, self.denoise, self.rounds = problem, schedule, denoise, 0
        self.fitted, self.denoised, self.dual = start, start, torch.zeros_like(start)  # x, z and u

    def advance(self, sigma: Tensor) -> Tensor:
        """One round, which returns x."""
        problem, (level, rho) = self.problem, self.schedule.at(self.rounds, sigma)
        target = self.denoised - self.dual
        self.fitted = problem.data_step(problem.back, target, rho.clamp_min(_LEAST_RHO), self.fitted)
        noisy, levels = self.fitted + self.dual, level * per_image(problem.contrasts).clamp_min(_FAINTEST).rsqrt()
        self.denoised = turned(problem.colours.mT, self.denoise(turned(problem.colours, noisy), levels, self.rounds))
        self.denoised = self.denoised.maximum(problem.black.where(per_image(problem.is_light(sigma)), -torch.inf))
        self.dual, self.rounds = noisy - self.denoised, self.rounds + 1
        return self.fitted
