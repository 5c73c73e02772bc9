"""The entropy prox on the singular values of many small matrices, without an SVD.

The prox multiplies each singular value s by a gain. As a function of t = (s² − 1) / (s² + 1), which lies in
[−1, 1], that gain is close to a polynomial, and a polynomial of a matrix takes only products. Batched products
are several times faster than batched decompositions, at the price of rounding off the prox's jump.
"""

import math
from functools import cache

import torch
from torch import Tensor

from ..penalties._unnormalized import UnnormalizedEntropyPenalty

_DEGREE = 8
_NODES = 1024


@cache
def _chebyshev(threshold: float, scale: float) -> list[float]:
    angles = (torch.arange(_NODES, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / _NODES)
    values = 1 / torch.tan(angles / 2)  # the s at which t = cos(angle)
    gains = UnnormalizedEntropyPenalty(scale).prox(values, threshold * scale) / values
    coefficients = [float((gains * torch.cos(k * angles)).mean()) * (2 if k else 1) for k in range(_DEGREE + 1)]
    total = sum(coefficients)  # the gain at s = ∞, which must be exactly 1 or strong edges would change
    return [coefficient / total for coefficient in coefficients]


def spectral_prox(matrices: Tensor, unit: float, threshold: float, scale: float) -> tuple[Tensor, Tensor]:
    """Shrink (B, K, d) matrices, with s, the threshold and C measured in ``unit``. Also return the ranks kept."""
    if matrices.shape[1] > matrices.shape[2]:
        shrunk, ranks = spectral_prox(matrices.mT, unit, threshold, scale)
        return shrunk.mT, ranks
    identity = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    factor = torch.linalg.cholesky_ex(torch.baddbmm(identity, matrices, matrices.mT, alpha=unit**-2))[0]
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    t = torch.baddbmm(identity, inverse.mT, inverse, alpha=-2)
    # Clenshaw's recurrence.
    first, *middle, last = _chebyshev(threshold, scale)
    this, previous = (last * identity).repeat(len(t), 1, 1), torch.zeros_like(t)
    for coefficient, factor_of_t in (*((c, 2) for c in reversed(middle)), (first, 1)):
        this, previous = previous.baddbmm_(t, this, beta=-1, alpha=factor_of_t), this
        this.diagonal(dim1=1, dim2=2).add_(coefficient)
    return this @ matrices, this.diagonal(dim1=1, dim2=2).sum(1)
