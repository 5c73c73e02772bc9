"""The weighted ridge regression: minimise ‖Az − r‖²/noise + Σ|zᵢ|²/variancesᵢ.

With a matrix, it takes the m × m form that batches well. For C = A·diag(variances)·Aᴴ + noise·I = LLᴴ, the minimiser is
variances · (L⁻¹A)ᴴ L⁻¹r. Without one, conjugate gradients solve the normal equations.
"""

import math

import torch
from torch import Tensor

from ..._inverse._conjugate_gradients import conjugate_gradients
from ...measures._magnitudes import energy
from ...operators._base import Operator

_PERIOD, _STEPS = 5, 100  # between host synchronisations, and in all
_TOLERANCE = 0.015  # an iteration around it starts each solve from the last one's answer


def weighted_gram(matrix: Tensor, variances: Tensor) -> Tensor:
    return (matrix * variances.unsqueeze(-2)) @ matrix.mH


class WeightedGrams:
    """A·diag(v)·Aᴴ for a batch of v, again and again. Only the lower triangles are right.

    For one A, they are a single product of v with the packed outer products of the columns, at half the arithmetic.
    Those take as much memory as m/2 scaled copies of A, and so serve a batch that would make as many.
    """

    def __init__(self, matrix: Tensor, batch: int) -> None:
        m = matrix.shape[-2]
        self.matrix = matrix
        self.packed = None
        if matrix.ndim == 2 and 2 * batch > m:
            rows, columns = torch.tril_indices(m, m, device=matrix.device)
            self.packed = matrix[rows].mul_(matrix[columns].conj()).T
            index = torch.arange(m, device=matrix.device)
            self.places = (index.cumsum(0)[:, None] + index.minimum(index[:, None])).flatten()

    def __call__(self, variances: Tensor) -> Tensor:
        if self.packed is None:
            return weighted_gram(self.matrix, variances)
        products = variances.to(self.packed.dtype) @ self.packed
        return products.gather(1, self.places.expand(len(products), -1)).unflatten(1, (len(self.matrix), -1))


def diagonalised(matrix: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Λ, U and UᴴA for A·diag(variances)·Aᴴ = UΛUᴴ, in which basis the ridge is diagonal at every noise level."""
    powers, directions = torch.linalg.eigh(weighted_gram(matrix, variances))
    return powers.clamp_min(0), directions, directions.mH @ matrix


def whitened(covariance: Tensor, columns: Tensor | None = None) -> Tensor:
    """L⁻¹ times ``columns`` (B, m, ·), or L⁻¹ itself; NaN where the factorisation fails."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    factor.select(1, 0).select(1, 0).masked_fill_(failed.bool(), math.nan)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse if columns is None else inverse @ columns  # a product is several times as fast as a solve


def solve_ridge(
    A: Operator, b: Tensor, weights: Tensor, centres: Tensor, start: Tensor, tol: float = _TOLERANCE
) -> tuple[Tensor, Tensor, Tensor]:
    """The z of least ‖Az − b‖² + Σ wᵢ|zᵢ − cᵢ|², its residual b − Az, and w·(z − c), for any leading axes.

    A problem stops once a few steps lower its objective by less than ``tol`` times the squared residual.
    """
    diagonal = weights + 1  # of the normal equations, since the columns have norm 1
    z, descent = conjugate_gradients(
        lambda v: A.adjoint(A(v)).addcmul(weights, v),
        start,
        A.adjoint(b - A(start)) + weights * (centres - start),
        _STEPS,
        _PERIOD,
        least_decrease=lambda z: tol * energy(b - A(z)),
        precondition=lambda v: v / diagonal,
    )
    # One more diagonal step, which matters where w is so large that it magnifies the error of z.
    return z, b - A(z), weights * (z + descent / diagonal - centres)
