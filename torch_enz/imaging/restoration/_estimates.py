"""Each prior's estimate. σ has shape (B, 1), and an image (B, C, H, W).

`benchmarks/refit.py restore` refits the schedules and the shapes.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._colours import turned
from ._admm import Admm, Schedule
from ._problem import Problem
from ._richardson_lucy import richardson_lucy
from ._smooth import smooth_solution
from ._steps import GradientStep, NonlocalStep, Shape
from ._validation import Fit, Validation

TEXTURED, TEXTURED_SHAPE = Schedule(20, 2.5, 0.93, 0.14, 0.6), Shape(0.085, 40.0, 0.2, 1.0)
FLAT, FLAT_SHAPE = Schedule(42, 1.5, 0.93, 0.004, 0.6, firmness=1.4), Shape(0.13, 20.0, 0.0, 0.15)
NONLOCAL = Schedule(13, 1.2, 0.67, 0.14, 0.4)
_SIGMA_FOUND = 12  # rounds of the estimate for texture, after which σ is held and the Wiener filter joins in
_AVERAGED = 0.25  # of the rounds, at the end: each has its own grid of blocks or groups
_FLAT_RESIDUAL = 0.97  # over σ: a piecewise constant image has few degrees of freedom with which to fit the noise
_MOST_RISE = 6.0  # of its σ, which would feed on the misfit of an image that is not piecewise constant
_SMOOTHINGS = [16 / 8**step for step in range(5)]  # the spline's α


def usual_rounds(method: str) -> int:
    return TEXTURED.rounds + (method == "nonlocal") * NONLOCAL.rounds


class Estimator:
    """``tick`` is called after each round."""

    def __init__(self, validation: Validation, sigma_unknown: bool, tick: Callable[[], Any]) -> None:
        self.validation, self.sigma_unknown, self.tick = validation, sigma_unknown, tick
        self._whole, self._partial = (
            Admm(problem, TEXTURED, GradientStep(TEXTURED_SHAPE, _SIGMA_FOUND), problem.guess) for problem in validation
        )

    def textured(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The image and σ. If σ is unknown, the argument is a lower bound on it."""
        if self.sigma_unknown:
            problem, least = self.validation.whole, sigma
            sigma = problem.misfit(problem.guess).maximum(least)
            for index in range(_SIGMA_FOUND):
                fit = self._advance([self._whole, self._partial], sigma)
                if index > 1:
                    sigma = self.validation.noise_level(fit).clamp(sigma / 2, sigma * 2).maximum(least)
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
                yield (x := smooth_solution(problem.data_step, problem.back, x.new_tensor(alpha), x))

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

    def piecewise_constant(self, start: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The image and σ. An unknown σ is estimated again, since the prior for texture fits such an image badly."""
        problem, most = self.validation.whole, _MOST_RISE * sigma
        run = Admm(problem, FLAT, GradientStep(FLAT_SHAPE, math.inf), start)
        while run.rounds < (1 - _AVERAGED) * FLAT.rounds:
            image = run.advance(sigma)
            if self.sigma_unknown and run.rounds > _AVERAGED * FLAT.rounds:
                sigma = (problem.misfit(image) / _FLAT_RESIDUAL).minimum(most)
            self.tick()
        return self._finish(run, sigma), sigma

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
