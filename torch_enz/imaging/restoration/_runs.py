"""The runs of ADMM that make up a restoration. Their constants were fitted on four photographs and two drawings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..._inverse._trace import random_signs, trace_estimate
from ...measures._counts import enz
from ...operators._finite_difference import FiniteDifference
from .._colours import turned
from ._admm import Admm, Schedule
from ._problem import Problem, per_image
from ._steps import GradientStep, NonlocalStep, Shape

_TEXTURED, _TEXTURED_SHAPE = Schedule(24, 2.5, 0.93, 0.14, 0.6), Shape(0.085, 40.0, 0.2, 1.0)
_FLAT, _FLAT_SHAPE = Schedule(64, 1.5, 0.93, 0.004, 0.6, firmness=1.4), Shape(0.13, 20.0, 0.0, 0.15)
_NONLOCAL = Schedule(20, 1.2, 0.67, 0.14, 0.4)
_NOISE = _TEXTURED._replace(rounds=10, first=1.25)
_NOISE_ROUNDS, _SETTLING = 16, 2
_UNFILTERED = 6  # first rounds, in which the Wiener filter would take the gaps for texture
_AVERAGED = 0.25  # of the rounds, at the end: each has its own grid of blocks or groups
_PROBE_SIZE = 0.02  # ε
# The power of the share of y that is not fitted. At 1, σ can sink to 0 where A leaves no measurement to spare; at 2 it
# would be the error of cross-validation, which includes what the prior cannot predict.
_CAUTION = 1.4
# The thickness of edges below which a drawing is tried, and that below which it is believed if it fits y as well.
_THIN, _DRAWN = 0.55, 0.33
_AS_WELL, _FOUND_TOO_LOW = 1.3, 6.0  # times a given σ, and a found one: on a drawing, that can be far too low
_AROUND = 9  # pixels
_FLAT_RESIDUAL = 0.97  # over σ: a drawing has few degrees of freedom with which to fit the noise


@dataclass(frozen=True)
class Runs:
    """σ has shape (B, 1), and an image (B, C, H, W)."""

    problem: Problem
    tick: Callable[[], Any]

    @staticmethod
    def usual_rounds(blind: bool, method: str) -> int:
        return _TEXTURED.rounds + blind * _NOISE_ROUNDS + (method == "nonlocal") * _NONLOCAL.rounds

    def noise_level(self) -> Tensor:
        """The σ at which σ² = ‖y − Ax‖² / (m − the degrees of freedom of x), as in MacKay's evidence (1992).

        A twin run on y + εb, with random signs b, gives those as bᵀA(x′ − x) / ε (Ramani, Blu and Unser, 2008).
        """
        problem = self.problem
        probe = random_signs(problem.y.shape[1:], problem.y, seed=2) * problem.active
        y = torch.stack([problem.y, problem.y + _PROBE_SIZE * probe])
        admm = Admm(problem, y, problem.guess, GradientStep(_TEXTURED_SHAPE, math.inf))
        sigma = problem.misfit(problem.guess)
        for index in range(_NOISE_ROUNDS):
            admm.advance(*_NOISE.at(index, sigma))
            if index >= _SETTLING:
                own, twin = y - problem.forward(admm.fitted)
                left = trace_estimate(probe[None], (twin - own) / _PROBE_SIZE) / problem.active.sum(1, keepdim=True)
                sigma = (
                    (problem.mean(own.square()) / left.clamp(1e-3, 1) ** _CAUTION).sqrt().clamp(sigma / 2, sigma * 2)
                )
            self.tick()
        return sigma

    def with_gradient_prior(self, sigma: Tensor, blind: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The image, σ, and whether it is piecewise constant, as a drawing or a phantom is."""
        image, _ = self._run(_TEXTURED, GradientStep(_TEXTURED_SHAPE, _UNFILTERED), self.problem.guess, sigma)
        thin = edge_thickness(image) < _THIN
        if not thin.any():
            return image, sigma, thin
        drawing, its_sigma = self._run(_FLAT, GradientStep(_FLAT_SHAPE, math.inf), image, sigma, refit=blind)
        fits = (
            self.problem.misfit(drawing)
            < (_FOUND_TOO_LOW if blind else _AS_WELL) * sigma.maximum(self.problem.misfit(image)) + _FLAT.floor
        )
        drawn = thin & fits & (edge_thickness(drawing) < _DRAWN)
        return drawing.where(per_image(drawn), image), its_sigma.where(drawn, sigma), drawn

    def with_nonlocal_prior(self, sigma: Tensor, start: Tensor) -> Tensor:
        """From the gradient prior's result: from a cruder start it would keep the gaps as texture."""
        return self._run(_NONLOCAL, NonlocalStep(turned(self.problem.colours, start)), start, sigma)[0]

    def _run(
        self,
        schedule: Schedule,
        denoise: Callable[[Tensor, Tensor], Tensor],
        start: Tensor,
        sigma: Tensor,
        refit: bool = False,
    ) -> tuple[Tensor, Tensor]:
        admm, averaged = Admm(self.problem, self.problem.y[None], start, denoise), round(_AVERAGED * schedule.rounds)
        total, most = torch.zeros_like(start), _FOUND_TOO_LOW * sigma
        for index in range(schedule.rounds):
            admm.advance(*schedule.at(index, sigma))
            if refit and index > averaged:
                sigma = (self.problem.misfit(admm.fitted[0]) / _FLAT_RESIDUAL).clamp(0.85 * sigma, most)
            if index >= schedule.rounds - averaged:
                total += admm.fitted[0]
            self.tick()
        return total / averaged, sigma


def edge_thickness(image: Tensor) -> Tensor:
    """The ENZ of the gradient, over that of its local mean: near 1 for texture, and far less for thin lines. (B, 1)."""
    sizes = FiniteDifference("neumann")(image).square().sum((1, 2)).sqrt()[:, None]
    spread = avg_pool2d(torch.nn.functional.pad(sizes, (_AROUND // 2,) * 4), _AROUND, 1)
    return enz(sizes, dim=(2, 3)) / enz(spread, dim=(2, 3))
