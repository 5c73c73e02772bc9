"""The weighted ridge regression, in the m × m form that batches well.

With C = A·diag(variances)·Aᴴ + noise·I = LLᴴ, the minimiser of ‖Az − r‖²/noise + Σ|zᵢ|²/variancesᵢ is
variances · (L⁻¹A)ᴴ L⁻¹r.
"""

import math

import torch
from torch import Tensor


def weighted_gram(matrix: Tensor, variances: Tensor) -> Tensor:
    return (matrix * variances.unsqueeze(1)) @ matrix.mH


def whitened(covariance: Tensor, columns: Tensor | None = None) -> Tensor:
    """L⁻¹ times ``columns`` (B, m, ·), or L⁻¹ itself; NaN where the factorisation fails."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    factor.select(1, 0).select(1, 0).masked_fill_(failed.bool(), math.nan)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse if columns is None else inverse @ columns  # a product is several times as fast as a solve
