"""Learn the prior of `_scale_mixture.py` from the cavities: its order, and a variance for each entry.

    log sᵢ = β₀ + β₁·log‖aᵢ‖ + β₂·log(1 + i) + β₃·log(1 + radiusᵢ) + β₄·(the level of i's neighbours)

β₁ = 2 says that entries are alike in the caller's units, and 0 that they are alike once the columns have norm 1. β₂
and β₃ let the variance fall along a spectrum, or from the corner of a square one. Each call makes one step of Fisher
scoring up the evidence, with the outer product of the scores as the information (Berndt, Hall, Hall and Hausman, 1974).
"""

import math

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ...core._problem import Problem
from ._scale_mixture import Moments, ScaleMixture

CALLERS_UNITS = 2.0  # β₁ unless the data object, so that a column that A barely sees gets no large entry
_NEIGHBOURS_SAY = 0.85  # the largest β₄: at 1, neighbours can talk each other up without limit
_HEAVIEST_TAIL = 12.0  # ω, for α = 0.15: beyond it the quadrature is too coarse
_TAIL_STEP = 0.3  # in log ω, and 1 in log s: the sites need some steps to follow
_DAMPING = 0.1  # of the information, for a b that says nothing
_LOG_SCALES = (-60.0, 20.0)  # within float32


class EmpiricalBayes:
    """The parameters are (β, log ω). All but β₀ have a standard normal prior around ``usual``."""

    def __init__(self, problem: Problem, in_callers_units: Tensor) -> None:
        """β₁ starts at 2 for the problems ``in_callers_units`` (B, 1), and at 0 for the others."""
        unit, n = problem.unit, problem.unit.shape[1]
        seen = unit > 0
        log_norms = -torch.where(seen, unit, unit.masked_fill(~seen, math.inf).amin(1, keepdim=True)).log()
        self.weakness = (log_norms - log_norms.amax(1, keepdim=True)).nan_to_num()
        index, side = torch.arange(n, dtype=unit.dtype, device=unit.device), math.isqrt(n)
        radius = torch.hypot(index // side, index % side) * (side * side == n)
        trends = torch.stack([self.weakness, index.log1p().expand_as(unit), radius.log1p().expand_as(unit)], -1)
        trends = trends - trends.mean(1, keepdim=True)
        self.covariates = torch.cat([torch.ones_like(unit)[..., None], trends, torch.zeros_like(unit)[..., None]], -1)

        self.usual = unit.new_tensor([0, CALLERS_UNITS, 0, 0, 0, 0])
        self.firmness = unit.new_tensor([0, 1, 1, 1, 1, 1])
        self.parameters = self.usual.repeat(len(unit), 1)
        self.parameters[:, 1:2] *= in_callers_units
        self.parameters[:, 0] = -(self.parameters[:, 1:2] * trends[..., 0]).logsumexp(1)  # the prior expects ‖b‖ = 1

    @property
    def alpha(self) -> Tensor:
        return 2 / (1 + self.parameters[:, -1:].exp())

    def prior(self) -> ScaleMixture:
        scale = self._linear(self.parameters, 5).clamp(*_LOG_SCALES).exp()
        slab = (self.parameters[:, 1:2].clamp_min(0) * self.weakness).exp()
        return ScaleMixture(scale, self.parameters[:, -1:].exp(), slab)

    def trend(self) -> Tensor:
        """log s without the neighbours' part."""
        return self._linear(self.parameters, 4)

    def set_neighbours(self, level: Tensor, determined: Tensor) -> None:
        self.covariates[..., -1] = level - _weighted_mean(level, determined)

    def learn(self, moments: Moments, determined: Tensor, order: Tensor | bool) -> None:
        """``determined`` is the fraction of each entry that the data decide, and not the prior.

        α is learned only where ``order`` says so.
        """
        tail_score = moments.tail_score * order
        scores = torch.cat([self.covariates * moments.scale_score[..., None], tail_score[..., None]], -1)
        tempered = scores / moments.scale_score.abs().clamp_min(1).sqrt()[..., None]  # or an outlier would stall it
        # The cavities widen with the prior, which the scores do not know. For a ridge this factor makes up for it.
        coupling = determined.sum(1, keepdim=True) / floored(energy(determined))
        information = tempered.mT @ tempered * coupling[..., None] + (self.firmness + _DAMPING).diag()
        step = torch.linalg.solve_ex(information, scores.sum(1) - self.firmness * (self.parameters - self.usual))[0]
        step /= _weighted_mean(self._linear(step, 5).square(), determined).sqrt().clamp_min(1)
        step[:, -1].clamp_(-_TAIL_STEP, _TAIL_STEP)
        self.parameters += step
        self.parameters[:, -2].clamp_(0, _NEIGHBOURS_SAY)
        self.parameters[:, -1].clamp_(max=math.log(_HEAVIEST_TAIL))

    def _linear(self, parameters: Tensor, terms: int) -> Tensor:
        return (self.covariates[..., :terms] @ parameters[:, :terms, None])[..., 0]


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(1, keepdim=True) / floored(weights.sum(1, keepdim=True))
