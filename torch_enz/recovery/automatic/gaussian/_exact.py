"""The posterior of z under Gaussian *sites*, zᵢ ~ N(cᵢ, qᵢ), and white noise of variance σ²: a weighted ridge.

With C = A·diag(q)·Aᴴ + σ²I, the gradient g = AᴴC⁻¹(b − Ac) and the precision pᵢ = aᵢᴴC⁻¹aᵢ, the mean is c + q·g. An
entry's *cavity* is what the data and the other sites say of it: the mean cᵢ + gᵢ/pᵢ, with variance 1/pᵢ − qᵢ. The
evidence is largest in σ² where the misfit σ²‖C⁻¹(b − Ac)‖² equals the freedom σ²·tr C⁻¹.

Minka, "Expectation propagation for approximate Bayesian inference", 2001; MacKay, "Bayesian interpolation", 1992.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import inner
from ...core._problem import Problem
from ...core._ridge import weighted_gram, whitened
from ...core.fits._estimate import Estimate

FINEST_NOISE = 1e-10  # of ‖b‖², which keeps the Cholesky factor finite
_UNSEEN = 1e-20  # the precision of a zero column: its inverse is finite in float32
_LEAST = 1e-3  # the misfit and the freedom are differences of sums, and mean nothing below this


class Sites(NamedTuple):
    variances: Tensor  # (B, n)
    centres: Tensor  # (B, n)
    noise: Tensor  # (B, 1)


class Cavity(NamedTuple):
    mean: Tensor
    variance: Tensor


class Posterior(NamedTuple):
    mean: Tensor
    cavity: Cavity
    determined: Tensor  # q / (q + e): the fraction of each entry that the data decide, and not its site
    misfit: Tensor  # ‖b − A·mean‖² / σ²
    freedom: Tensor  # the measurements less the degrees of freedom of the mean
    drawn: Tensor | None = None  # |a draw − the mean|², where the cavities are only estimates

    def variances(self, sites: Sites) -> Tensor:
        """Of each entry. If they are drawn, only their sum is of use."""
        return sites.variances * (1 - self.determined) if self.drawn is None else self.drawn


def exact_posterior(problem: Problem, sites: Sites, shape: Tensor | None = None) -> Posterior:
    """By a Cholesky factor. The noise has the covariance σ²·``shape``, (B, m, m), if that is given."""
    (variances, centres, noise), matrix = sites, problem.matrix()
    covariance = weighted_gram(matrix, variances)
    if shape is None:
        covariance.diagonal(dim1=1, dim2=2).add_(noise)
    else:
        covariance.addcmul_(shape, noise[..., None])
    residual = (problem.b - problem.A(centres)).unsqueeze(2)
    white = whitened(covariance, torch.cat([matrix.expand(len(residual), -1, -1), residual], 2))
    products = torch.bmm(white[..., -1:].mH, white).squeeze(1).conj()
    gradient, explained = products[:, :-1], products[:, -1:].real
    precision = (white.abs() if white.is_complex() else white).square_().sum(1)[:, :-1]
    return posterior_from(problem, sites, gradient, precision, explained)


def posterior_from(problem: Problem, sites: Sites, gradient: Tensor, precision: Tensor, explained: Tensor) -> Posterior:
    """From g, p, and ``explained`` = (b − Ac)ᴴC⁻¹(b − Ac)."""
    (variances, centres, noise), precision = sites, precision.clamp_min_(_UNSEEN)
    cavity = Cavity(centres.addcdiv(gradient, precision), precision.reciprocal().sub_(variances).clamp_min_(noise))
    step, determined = variances * gradient, variances * precision
    misfit = (explained - inner(step, gradient)).addcdiv_(problem.leftover, noise)
    freedom = problem.rows - determined.sum(1, keepdim=True)
    return Posterior(centres + step, cavity, determined, misfit.clamp_min_(_LEAST), freedom.clamp_min_(_LEAST))


def posterior_estimate(
    problem: Problem, mean: Tensor, variances: Tensor, noise: Tensor, sites: Sites, posterior: Posterior
) -> Estimate:
    """For the ``mean`` and ``variances`` that expectation propagation ended with, and its last sites and posterior."""
    gcv = noise * posterior.misfit * problem.measurements() / posterior.freedom.square()  # generalised cross-validation
    # The two variances agree at an exact fixed point. Estimated cavities can make the first far too small.
    variance = problem.total_variance(variances).maximum(problem.total_variance(posterior.variances(sites)))
    return Estimate(mean, variance, noise, gcv)
