"""The posterior of `_exact.py` for right-hand sides that share A, and their site variances up to a factor s each.

With A·diag(γ)·Aᴴ = UΛUᴴ, every covariance C = s·UΛUᴴ + σ²I is diagonal in one basis. B problems then cost one
eigendecomposition and a few products, and not B factorisations.
"""

import torch

from ....measures._magnitudes import floored
from ...core._problem import Problem
from ...core._ridge import weighted_gram
from ._exact import Cavity, Posterior, Sites, posterior_from


def tied(sites: Sites, cavity: Cavity) -> Sites:
    """The nearest sites with such variances, moved so that each gives its cavity the same mean as before."""
    factors = sites.variances.sum(1, keepdim=True)
    variances = factors * (sites.variances / factors).mean(0)
    ratio = (variances + cavity.variance) / (sites.variances + cavity.variance)
    return Sites(variances, cavity.mean + (sites.centres - cavity.mean) * ratio, sites.noise)


def tied_posterior(problem: Problem, sites: Sites) -> Posterior:
    matrix, factors = problem.matrix(), sites.variances.sum(1, keepdim=True)
    powers, directions = torch.linalg.eigh(weighted_gram(matrix, sites.variances[:1] / floored(factors[:1]))[0])
    inverse, rotated = (factors * powers.clamp_min(0) + sites.noise).reciprocal(), directions.mH @ matrix
    residual = (problem.b - problem.A(sites.centres)) @ directions.conj()
    explained = (residual.abs().square() * inverse).sum(1, keepdim=True)
    return posterior_from(
        problem, sites, (residual * inverse) @ rotated.conj(), inverse @ rotated.abs().square(), explained
    )
