"""The posterior of z under Gaussian *sites*, zᵢ ~ N(cᵢ, qᵢ), and white noise of variance σ²: a weighted ridge.

With C = A·diag(q)·Aᴴ + σ²I, the gradient g = AᴴC⁻¹(b − Ac) and the precision pᵢ = aᵢᴴC⁻¹aᵢ, the mean is c + q·g. An
entry's *cavity* is what the data and the other sites say of it: the mean cᵢ + gᵢ/pᵢ, with variance eᵢ = 1/pᵢ − qᵢ.

Without a matrix, conjugate gradients solve (AᴴA + σ²/q)·z = Aᴴb + σ²c/q. The same solve with random c ~ N(0, q) and
b ~ N(0, σ²) gives a draw from the posterior around its mean. For such a draw E|zᵢ|² = 1/(1/qᵢ + 1/eᵢ) and
E|gᵢ|² = 1/(qᵢ + eᵢ), and the misfit has the freedom as its mean. That gives an e, which a block of columns shares.

Minka, "Expectation propagation for approximate Bayesian inference", 2001; Papandreou and Yuille, "Gaussian sampling by
local perturbations", 2010.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._inverse._trace import random_signs
from ...measures._magnitudes import energy, floored, squared
from ...operators._matrices import Dense
from ..core._problem import Problem
from ..core._ridge import WeightedGrams, diagonalised, solve_ridge, whitened

_UNSEEN = 1e-20  # the precision of a zero column: its inverse is finite in float32
_LEAST = 1e-3  # the freedom is a difference of sums, and means nothing below this
_MANY = 8192  # columns from which one draw does as well as two; more than two never showed in the error
_BLOCK = 512  # columns: enough draws to find their variance within a tenth


class Sites(NamedTuple):
    variances: Tensor  # (B, n)
    centres: Tensor  # (B, n)
    noise: Tensor  # (B, 1)


class Cavity(NamedTuple):
    mean: Tensor
    variance: Tensor


class Posterior(NamedTuple):
    mean: Tensor
    variances: Tensor  # of each entry; if they come from draws, only their sum is of use
    cavity: Cavity
    determined: Tensor  # q / (q + e): the fraction of each entry that the data decide, and not its site
    misfit: Tensor  # ‖b − A·mean‖² / σ²
    freedom: Tensor  # the rows less the degrees of freedom of the mean


class MatrixRidge:
    """With ``tied``, the problems share A, and their site variances up to a factor each.

    Every C is then diagonal in one basis, and B problems cost one eigendecomposition in place of B factorisations.
    """

    def __init__(self, problem: Problem, tied: bool = False) -> None:
        self.problem = problem
        self.matrix = problem.matrix()
        self.grams = None if tied else WeightedGrams(self.matrix, len(problem.b))

    def __call__(self, sites: Sites) -> Posterior:
        problem = self.problem
        variances, centres, noise = sites
        residual = problem.b - problem.A(centres)
        if self.grams is None:
            factors = variances.sum(1, keepdim=True)
            powers, directions, rotated = diagonalised(self.matrix, variances[0] / floored(factors[0]))
            inverse = (factors * powers + noise).reciprocal()
            residual = residual @ directions.conj()
            solved = residual * inverse
            gradient = solved @ rotated.conj()
            precision = inverse @ squared(rotated)
        else:
            covariance = self.grams(variances)
            covariance.diagonal(dim1=1, dim2=2).add_(noise)
            whitening = whitened(covariance).contiguous()
            white = whitening @ self.matrix
            residual = Dense(whitening)(residual)
            solved = Dense(whitening).adjoint(residual)
            gradient = Dense(white).adjoint(residual)
            precision = (squared(white) if white.is_complex() else white.square_()).sum(1)
        precision.clamp_min_(_UNSEEN)
        cavity = Cavity(centres.addcdiv(gradient, precision), precision.reciprocal().sub_(variances).clamp_min_(noise))
        determined = variances * precision
        misfit = (noise * energy(solved)).addcdiv_(problem.leftover, noise)
        freedom = (problem.rows - determined.sum(1, keepdim=True)).clamp_min_(_LEAST)
        remaining = variances.addcmul(variances, determined, value=-1)
        return Posterior(centres.addcmul(variances, gradient), remaining, cavity, determined, misfit, freedom)


class SampledRidge:
    """From products with A alone. Each call starts from what the last one found."""

    def __init__(self, problem: Problem) -> None:
        m, n = problem.A.shape
        draws = 1 if n >= _MANY else 2
        self.problem = problem
        self.centres = random_signs((draws, 1, n), problem.b, seed=1)
        self.errors = random_signs((draws, 1, m), problem.b, seed=2)
        self.block = torch.arange(n, device=problem.b.device) * max(1, n // _BLOCK) // n
        self.last: Cavity | None = None

    def __call__(self, sites: Sites) -> Posterior:
        variances, _, noise = sites
        centres = torch.cat([sites.centres[None], self.centres * variances.sqrt()])
        sides = torch.cat([self.problem.b[None], self.errors * noise.sqrt()])
        last = self.last or Cavity(centres, variances.mean(1, keepdim=True) + noise)
        start = centres + (last.mean - centres) * (variances / (variances + last.variance))
        z, residual, gradient = solve_ridge(self.problem.A, sides, noise / variances, centres, start)
        gradient /= noise

        error = last.variance
        drawn = squared(z[1:]).mean(0)
        for _ in range(2):  # each round halves the error of log e
            spread = self._pooled(drawn * (1 / variances + 1 / error))
            gradients = self._pooled(squared(gradient[1:]).mean(0) * (variances + error))
            error = torch.maximum(error * (spread / floored(gradients)).sqrt(), noise)
        self.last = Cavity(z + error * gradient, error)
        misfits = energy(residual) / noise
        cavity = Cavity(self.last.mean[0], error)
        return Posterior(z[0], drawn, cavity, variances / (variances + error), misfits[0], floored(misfits[1:].mean(0)))

    def _pooled(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).index_add_(1, self.block, values)[:, self.block]


def with_tied_variances(sites: Sites, cavity: Cavity) -> Sites:
    """The nearest sites that a tied ridge takes, moved so that each gives its cavity the same mean as before."""
    factors = sites.variances.sum(1, keepdim=True)
    variances = factors * (sites.variances / factors).mean(0)
    ratio = (variances + cavity.variance) / (sites.variances + cavity.variance)
    return Sites(variances, cavity.mean + (sites.centres - cavity.mean) * ratio, sites.noise)
