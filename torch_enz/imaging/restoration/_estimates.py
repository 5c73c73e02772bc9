"""Each prior's estimate. σ has shape (B, 1), and an image (B, C, H, W).

`benchmarks/refit.py restore` refits the schedules and the shapes.

Richardson–Lucy iteration (1972 and 1974) is for an image and measurements that cannot be negative:

    x ← x · Aᵀ(y / Ax) / Aᵀ1

It sharpens points of light on a dark ground, which a prior on gradients flattens. Each step starts from an
extrapolation of the last two (Biggs and Andrews, Applied Optics, 1997).
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._statistics import turned
from ._admm import Admm, GradientStep, NonlocalStep, Schedule, Shape
from ._data_step import smooth_solution
from ._problem import Problem
from ._validation import Fit, Validation

TEXTURED = Schedule(20, 2.5, 0.93, 0.14, 0.6)
TEXTURED_SHAPE = Shape(0.085, 40.0, 0.2, True)
FLAT = Schedule(42, 1.5, 0.93, 0.004, 0.6, firmness=1.4)
FLAT_SHAPE = Shape(0.13, 20.0, 0.0, False)
NONLOCAL = Schedule(13, 1.2, 0.67, 0.14, 0.4)
_SIGMA_FOUND = 12  # rounds of the estimate for texture, after which σ is held and the Wiener filter joins in
_AVERAGED = 0.25  # the fraction of the last rounds whose mean is the result; each has its own grid of blocks
_SMOOTHINGS = [16 / 8**step for step in range(5)]  # the spline's α
_STEPS = 32  # of Richardson–Lucy iteration, which go about as far as 150 without extrapolation
_DARKEST = 1e-6  # the least value of a pixel, over the image's contrast
_UNSEEN = 1e-3  # a pixel stays as it is if A weighs it by less than this fraction of the largest weight


def usual_rounds(method: str) -> int:
    return TEXTURED.rounds + (method == "nonlocal") * NONLOCAL.rounds


class Estimator:
    """``tick`` is called after each round."""

    def __init__(self, validation: Validation, sigma_unknown: bool, tick: Callable[[], Any]) -> None:
        self.validation = validation
        self.sigma_unknown = sigma_unknown
        self.tick = tick
        self._whole, self._partial = (
            Admm(problem, TEXTURED, GradientStep(TEXTURED_SHAPE, _SIGMA_FOUND), problem.guess) for problem in validation
        )

    def textured(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The image and σ. If σ is unknown, the argument is a lower bound on it."""
        if self.sigma_unknown:
            problem = self.validation.whole
            least = sigma
            sigma = problem.misfit(problem.guess).maximum(least)
            for _ in range(_SIGMA_FOUND):
                sigma = self.validation.noise_level(self._advance([self._whole, self._partial], sigma)).maximum(least)
        self._validated = self._run_to(self._whole, sigma, TEXTURED.falling)
        return self._finish(self._whole, sigma), sigma

    def textured_pair(self, sigma: Tensor) -> Fit:
        """After :meth:`textured`: its two runs at the same round."""
        return Fit(self._validated, self._run_to(self._partial, sigma, TEXTURED.falling))

    def smooth(self) -> Fit:
        """The spline whose α best predicts the held-out measurements."""

        def splines(problem: Problem) -> Iterator[Tensor]:
            x = problem.guess
            for alpha in _SMOOTHINGS:
                yield (x := smooth_solution(problem.data_step, problem.back, alpha, x))

        return self.validation.best(map(Fit, *map(splines, self.validation)))

    def point_sources(self) -> Fit:
        """The step of Richardson–Lucy iteration that best predicts the held-out measurements."""
        return self.validation.best(map(Fit, *map(richardson_lucy, self.validation)))

    def piecewise_constant_trial(self, start: Fit, sigma: Tensor) -> Fit:
        """A short run, which is enough to tell whether the prior suits the image."""
        schedule = FLAT._replace(falling=TEXTURED.falling)
        runs = [Admm(p, schedule, GradientStep(FLAT_SHAPE, math.inf), x) for p, x in zip(self.validation, start)]
        for _ in range(schedule.rounds):
            fit = self._advance(runs, sigma)
        return fit

    def piecewise_constant(self, start: Tensor, sigma: Tensor) -> Tensor:
        return self._finish(Admm(self.validation.whole, FLAT, GradientStep(FLAT_SHAPE, math.inf), start), sigma)

    def nonlocal_estimate(self, start: Tensor, sigma: Tensor) -> Tensor:
        """From the gradient prior's result: from a cruder start it would keep the gaps as texture."""
        problem = self.validation.whole
        run = Admm(problem, NONLOCAL, NonlocalStep(turned(problem.colours, start)), start)
        return self._finish(run, sigma)

    def _advance(self, runs: list[Admm], sigma: Tensor) -> Fit:
        self.tick()
        return Fit(*(run.advance(sigma) for run in runs))

    def _run_to(self, run: Admm, sigma: Tensor, rounds: int) -> Tensor:
        while run.rounds < rounds:
            run.advance(sigma)
            self.tick()
        return run.fitted

    def _finish(self, run: Admm, sigma: Tensor) -> Tensor:
        """Run on to the end of the schedule, and return the mean of the last rounds."""
        rounds = run.schedule.rounds
        last = range(rounds + 1 - round(_AVERAGED * rounds), rounds + 1)
        return reduce(torch.add, (self._run_to(run, sigma, count) for count in last)) / len(last)


def richardson_lucy(problem: Problem) -> Iterator[Tensor]:
    """The iterates, from a plain image. They mean nothing for an image with negative pixels."""
    black = problem.black.expand_as(problem.guess).contiguous()
    y = problem.residual(black).clamp_min(0)
    coverage = problem.adjoint(torch.ones_like(problem.y))
    seen = coverage > _UNSEEN * coverage.amax((1, 2, 3), keepdim=True)
    x = last = (-black).clamp_min(_DARKEST)
    for step in range(_STEPS):
        ahead = x * (x / last) ** (step / (step + 3))
        factors = problem.adjoint(y / problem.forward(ahead).clamp_min(_DARKEST)) / coverage
        x, last = (ahead * factors.where(seen, 1)).clamp_min(_DARKEST), x
        yield x + black
