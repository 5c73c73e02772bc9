"""Rank the columns of a matrix by expectation propagation, under a penalty that is close to counting.

Each step solves the ridge of `gaussian/_exact.py`. An entry whose cavity lies t standard errors from zero is kept with

    log odds = t²/2 − cost·(1 + t²)^(α/2),    α = 0.15:

dropping it costs the misfit, and keeping it the Rényi penalty |z|^α. The next sites imitate that soft choice, in
value and in slope, and the noise level follows the evidence. Hard choices would freeze the first mistakes.

Braunstein, Muntoni, Pagnani and Pieropan, "Compressed sensing reconstruction using expectation propagation", 2020.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....operators._matrices import Dense
from ...core._iteration import Checkpoint, iterate, settled
from ...core._problem import Problem
from ...core._result import Solution
from ...core._ridge import weighted_gram
from ..gaussian._exact import Sites, exact_posterior
from ..gaussian._propagation import Damping, next_sites

_ORDER = 0.15  # near counting, yet a large entry costs a little more than a small one
_COST = 3.7  # of an entry of one standard error, in nats, at n = 8m
_WEAKEST = 0.1  # the prior variance of a kept entry, beyond t² itself: it keeps the shrinkage smooth at zero
_DAMPING = Damping(kept=0.4, steepest=0.8)  # more is slow, and less freezes mistakes
_FIRST_VARIANCE = 0.3  # of the entries and of the noise, in ‖b‖²/m
_ROUNDING = 6  # machine epsilons of the Gram matrix: the least noise that Cholesky can carry
_SWEEP = 3  # steps: one on all columns, then the rest on the likeliest
_LIKELIEST = 2  # times m
_FIRST_SWEEPS, _SWEEPS = 3, 17  # the noise never settles within the first, which need no review
_STILL = 0.1  # the change of log σ² in a sweep at which the ranking has settled


class _State(NamedTuple):
    sites: Sites
    estimate: Tensor
    change: Tensor  # of the log of the noise in the last sweep


class Ranking:
    def __init__(self, problem: Problem, nonnegative: bool) -> None:
        self.parts, self.nonnegative = 2 if problem.b.is_complex() else 1, nonnegative
        self.cost = _COST + math.log(max(problem.A.shape[1] / problem.rows, 1) / 8 * self.parts)

    def run(self, problem: Problem) -> Solution:
        """The posterior mean, whose magnitudes rank the columns."""
        first, zeros = _FIRST_VARIANCE / problem.rows, problem.b.new_zeros(problem.unit.shape)
        sites = Sites(torch.full_like(problem.unit, first), zeros, torch.full_like(problem.size, first))
        state = _State(sites, zeros, sites.noise)
        for sweep in range(_FIRST_SWEEPS):
            state = self._step(problem, state, sweep)
        solution = iterate(self, problem, state, _SWEEPS, period=1)
        return solution._replace(iterations=(solution.iterations + _FIRST_SWEEPS) * _SWEEP)

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        (m, n), eps = problem.A.shape, torch.finfo(problem.size.dtype).eps
        finest = state.sites.variances.sum(1, keepdim=True).clamp_min(1) * (_ROUNDING * eps / m**0.5)
        sites, estimate = self._update(problem, state.sites, None, finest)
        likely = sites.variances.topk(min(n, _LIKELIEST * m), sorted=False).indices
        # The other columns join the noise, and fade with it.
        others = sites.variances.scatter(1, likely, 0).div_(sites.noise)
        shape = weighted_gram(problem.matrix(), others)
        shape.diagonal(dim1=1, dim2=2).add_(1)
        b = problem.b - problem.A(sites.centres.scatter(1, likely, 0))
        narrow = problem._replace(A=Dense(problem.columns(likely)), b=b)
        part = Sites(sites.variances.gather(1, likely), sites.centres.gather(1, likely), sites.noise)
        for _ in range(_SWEEP - 1):
            part, mean = self._update(narrow, part, shape, finest)
        variances = others.mul_(part.noise).scatter_(1, likely, part.variances)
        sites = Sites(variances, sites.centres.scatter_(1, likely, part.centres), part.noise)
        return _State(sites, estimate.scatter_(1, likely, mean), (part.noise / state.sites.noise).log_().abs_())

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        return state, settled(state.estimate, state.sites.noise, state.sites.noise, state.change < _STILL)

    def _update(self, problem: Problem, sites: Sites, shape: Tensor | None, finest: Tensor) -> tuple[Sites, Tensor]:
        posterior = exact_posterior(problem, sites, shape)
        value, error = posterior.cavity
        t2 = (value.clamp_min(0) if self.nonnegative else value.abs()).square_().div_(error)
        keep = (t2 + 1).pow_(_ORDER / 2).mul_(-self.cost).add_(t2, alpha=self.parts / 2).sigmoid_()
        shrinkage = (t2 + _WEAKEST).div_(t2 + 2 * _WEAKEST)
        gain = keep.mul_(shrinkage)
        slope = gain.addcmul(t2.mul_(gain), shrinkage.sub_(gain))
        sites = next_sites(sites, posterior, gain * value, slope, gain, _DAMPING)
        return sites._replace(noise=sites.noise.clamp_min_(finest)), posterior.mean
