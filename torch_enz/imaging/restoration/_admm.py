"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013). With a denoiser D at level d, each round is

    x = argmin ‖Ax − y‖² + ρ‖x − (z − u)‖²,    z = D(x + u),    u = u + x − z,    ρ = λ·σ² / d²

d falls to a level that follows from σ. All is in the units of :class:`Problem`, where the image's contrast is 1.

D takes (B, C, H, W) in principal colours, the levels (B, C, 1, 1), and the number of the round.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from .._statistics import turned
from .._wiener import wiener
from ..priors._gradient import Ascent, Settings, Variational
from ..priors._nonlocal import Round, one_round
from ._problem import Problem, per_image

_LEAST_RHO = 1e-5  # with a smaller ρ, rounding in single precision would show in the image
_SETTLING = 0.5  # rounds at the last level, for each round in which the level falls
_FAINTEST = 0.05  # colours of less contrast are smoothed more, but by no more than one of this contrast
_WIENER_BLOCK = 8
_ASCENT = range(2, 6)  # steps in a round; their numbers set the momentum
_SHRINKAGE = Round(size=7, feedback=1.0, noise=1.0, threshold=0.35, scale=3.0)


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
        self.problem = problem
        self.schedule = schedule
        self.denoise = denoise
        self.rounds = 0
        self.fitted, self.denoised, self.dual = start, start, torch.zeros_like(start)  # x, z and u

    def advance(self, sigma: Tensor) -> Tensor:
        """One round, which returns x."""
        problem = self.problem
        (level, rho) = self.schedule.at(self.rounds, sigma)
        target = self.denoised - self.dual
        self.fitted = problem.data_step(problem.back, target, rho.clamp_min(_LEAST_RHO), self.fitted)
        noisy = self.fitted + self.dual
        levels = level * per_image(problem.contrasts).clamp_min(_FAINTEST).rsqrt()
        self.denoised = turned(problem.colours.mT, self.denoise(turned(problem.colours, noisy), levels, self.rounds))
        self.denoised = self.denoised.maximum(problem.black.where(per_image(problem.is_light(sigma)), -torch.inf))
        self.dual, self.rounds = noisy - self.denoised, self.rounds + 1
        return self.fitted


class Shape(NamedTuple):
    """The :class:`Settings` at level 1."""

    strength: float
    scale: float
    root_eps: float
    pooled: bool  # this keeps the peaks of small spots


class GradientStep:
    """A few steps of the gradient method, which carry over from round to round.

    Each direction has its own weight, so that smoothing follows the edges. From round ``filtered`` on, the result
    guides a Wiener filter, which gives back texture.
    """

    def __init__(self, shape: Shape, filtered: float) -> None:
        self.solver = Variational(UnnormalizedEntropyPenalty(1.0), isotropic=False, pooled=shape.pooled)
        self.shape = shape
        self.filtered = filtered
        self.state: Ascent | None = None

    def __call__(self, noisy: Tensor, levels: Tensor, index: int) -> Tensor:
        planes = noisy.flatten(0, 1)[:, None]
        shape = self.shape
        level = levels.reshape(-1, 1, 1, 1)
        settings = Settings(level * shape.strength, level * shape.scale, level * shape.root_eps)
        state = self.solver.start(planes) if self.state is None else self.solver.resume(planes, self.state)
        self.state = self.solver.advance(planes, settings, state, _ASCENT)
        result = self.solver.result(planes, self.state)
        if index >= self.filtered and min(planes.shape[2:]) > _WIENER_BLOCK:
            down, across = 3 * index % 4, 7 * index // 4 % 4  # a new grid for each round
            planes, result = (pad(t, (across, 0, down, 0), "reflect") for t in (planes, result))
            result = wiener(planes, result, level.expand(-1, -1, _WIENER_BLOCK, _WIENER_BLOCK))[..., down:, across:]
        return result.reshape(noisy.shape)


class NonlocalStep:
    """One round of the nonlocal method, on groups found in the last round's result."""

    def __init__(self, start: Tensor) -> None:
        self.image = start

    def __call__(self, noisy: Tensor, levels: Tensor, index: int) -> Tensor:
        self.image = levels * one_round(self.image / levels, noisy / levels, _SHRINKAGE, index)
        return self.image
