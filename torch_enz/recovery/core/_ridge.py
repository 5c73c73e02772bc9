"""The weighted ridge regression, in the m × m form that batches well.

With C = A·diag(variances)·Aᴴ + noise·I = LLᴴ, the minimiser of ‖Az − r‖²/noise + Σ|zᵢ|²/variancesᵢ is
variances · (L⁻¹A)ᴴ L⁻¹r.
"""

import math

import torch
from torch import Tensor


def weighted_gram(matrix: Tensor, variances: Tensor) -> Tensor:
    return (matrix * variances[:, None]) @ matrix.mH


def whitener(gram: Tensor, noise: Tensor | float) -> Tensor:
    """L⁻¹, as (B, m, m); NaN where the factorisation fails."""
    covariance = gram.clone()
    covariance.diagonal(dim1=1, dim2=2).add_(noise)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    factor[:, 0, 0].masked_fill_(failed != 0, math.nan)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
