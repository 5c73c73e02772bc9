"""The posterior of z under Gaussian *sites*, zᵢ ~ N(cᵢ, qᵢ), and white noise of variance σ²: a weighted ridge.

With C = A·diag(q)·Aᴴ + σ²I, the pull g = AᴴC⁻¹(b − Ac) and the precision pᵢ = aᵢᴴC⁻¹aᵢ, the mean is c + q·g. An
entry's *cavity* is what the data and the other sites say of it: the mean cᵢ + gᵢ/pᵢ, with variance 1/pᵢ − qᵢ. The
evidence is largest in σ² where the misfit σ²‖C⁻¹(b − Ac)‖² equals the freedom σ²·tr C⁻¹.

Minka, "Expectation propagation for approximate Bayesian inference", 2001; MacKay, "Bayesian interpolation", 1992.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import inner
from ..core._problem import Problem
from ..core._ridge import weighted_gram, whitened

_UNSEEN = 1e-20  # the precision of a zero column: its inverse is finite in float32
_LEAST = 1e-3  # the misfit and the freedom are differences of sums, and mean nothing below this
_WIDEST = 10.0  # of a site, in ‖b‖²: as good as free, and small enough for Cholesky
_CERTAIN = 0.01  # 1 − slope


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
    determined: Tensor  # q / (q + e): the share of each entry that the data decide, and not its site
    misfit: Tensor  # ‖b − A·mean‖² / σ²
    freedom: Tensor  # the measurements less the degrees of freedom of the mean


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
    pull, explained = products[:, :-1], products[:, -1:].real
    precision = (white.abs() if white.is_complex() else white).square_().sum(1)[:, :-1].clamp_min_(_UNSEEN)
    cavity = Cavity(centres.addcdiv(pull, precision), precision.reciprocal().sub_(variances).clamp_min_(noise))
    step, determined = variances * pull, variances * precision
    misfit = (explained - inner(step, pull)).addcdiv_(problem.leftover, noise)
    freedom = problem.rows - determined.sum(1, keepdim=True)
    return Posterior(centres + step, cavity, determined, misfit.clamp_min_(_LEAST), freedom.clamp_min_(_LEAST))


def matching_sites(posterior: Posterior, mean: Tensor, slope: Tensor, damping: float) -> tuple[Tensor, Tensor]:
    """The variances and centres with which each cavity N(r, e) gives ``mean``, and changes by ``slope`` with r.

    q = e·slope / (1 − slope) and c = (mean − slope·r) / (1 − slope). ``damping`` is the share kept of the old sites.
    """
    (value, error), eps = posterior.cavity, torch.finfo(slope.dtype).eps
    slope = slope.lerp(posterior.determined, damping).clamp_(eps**2, 1 - 8 * eps)
    rest, offset = 1 - slope, mean.lerp(posterior.mean, damping).addcmul_(slope, value, value=-1)
    # A certain entry needs no centre, and its formula would be 0 / 0.
    return (error * slope).div_(rest).clamp_max_(_WIDEST), offset.div_(rest).masked_fill_(rest < _CERTAIN, 0)
