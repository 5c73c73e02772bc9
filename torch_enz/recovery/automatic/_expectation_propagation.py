"""A reweighted least-squares step that sets its own weights and its own λ.

It solves the weighted ridge problem, and reads from it what every entry would be without its own weight, in
standard errors. Keeping the entry costs its Rényi penalty; dropping it costs the misfit. The new weight and centre
make the ridge imitate a soft choice between the two, in value and in slope, as expectation propagation does.
Hard choices would freeze the first mistakes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy
from ...operators._matrices import Dense
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._problem import Problem
from ..core._ridge import whitener
from ._description_length import DescriptionLength

_PENALTY = UnnormalizedEntropyPenalty(1.0, alpha=0.15)
_SCALE = 1000.0  # C, in standard errors
_COST = 3.4  # of an entry of one standard error, in nats, at n = 8m
_DAMPING = 0.4


class Ridge(NamedTuple):
    variances: Tensor  # the inverse weights
    centre: Tensor
    estimate: Tensor  # the solution of the last step
    noise: Tensor  # the variance of one measurement's noise


class Reweighting:
    def __init__(self, criterion: DescriptionLength, nonnegative: bool) -> None:
        self.parts, self.nonnegative = criterion.parts, nonnegative
        cost = _COST + math.log(max(criterion.n / criterion.m, 1) / 8 * criterion.parts)
        self.strength = cost * _SCALE**_PENALTY.alpha * (1 - _PENALTY.alpha)  # λ, in noise variances

    def step(self, problem: Problem, ridge: Ridge, gram: Tensor) -> Ridge:
        """``gram`` is the weighted Gram matrix, and may include columns that ``problem`` leaves out."""
        variances, centre, _, noise = ridge
        inverse = whitener(gram, noise)
        columns = inverse @ problem.matrix()
        white = Dense(inverse)(problem.b - problem.A(centre))
        pull = Dense(columns).adjoint(white)
        precision = (columns.abs() if columns.is_complex() else columns).square_().sum(1).clamp_min_(1e-20)
        estimate = centre.addcmul(variances, pull)

        # Each entry as the data and all the other weights see it.
        free = centre.addcdiv(pull, precision)
        error = torch.maximum(precision.reciprocal() - variances, noise)
        score = (free.clamp_min(0) if self.nonnegative else free.abs()).square_().div_(error)
        gain, slope = self._choose(score)
        slope = slope.lerp_(variances / (variances + error), _DAMPING).clamp_(
            1e-7, 1 - 8 * torch.finfo(noise.dtype).eps
        )
        target = (gain * free).lerp_(estimate, _DAMPING)
        variances = (error * slope / (1 - slope)).clamp_max_(10)
        # A certain entry needs no centre, and its formula would be 0 / 0.
        centre = (target - slope * free) / (1 - slope) * (score < 30)

        # The noise that makes the residual as large as the ridge expects it, as far as Cholesky can go.
        size = gram.shape[-1]
        seen = energy(Dense(inverse).adjoint(white)) + problem.leftover / noise / noise
        expected = energy(inverse.flatten(1)) + (problem.rows - size) / noise
        rounding = variances.sum(1, keepdim=True).clamp_min(1) * (6 * torch.finfo(noise.dtype).eps / size**0.5)
        return Ridge(variances, centre, estimate, torch.maximum(noise * seen / expected, rounding))

    def _choose(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """For squared t-statistics: the share of each entry to keep, and the slope of that shrinkage."""
        cost = _PENALTY.cost((score + 1).sqrt_().div_(_SCALE))
        keep = (score * (self.parts / 2)).sub_(cost, alpha=self.strength).sigmoid_()
        shrinkage = (score + 0.1) / (score + 0.2)
        gain = keep * shrinkage
        slope = gain + score * gain * (shrinkage - gain)
        return gain, torch.minimum(slope, 0.8 + 0.2 * gain)  # at 1 the ridge weight would turn negative
