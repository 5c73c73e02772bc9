"""The weighted ridge regression, from products with A alone.

    minimise ‖Az − b‖² + Σ wᵢ|zᵢ − cᵢ|²

by conjugate gradients (Hestenes and Stiefel, 1952). The columns have norm 1, so 1 + w is the diagonal of the normal
equations, and serves as the preconditioner.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner
from ...operators._base import Operator

_PERIOD = 5  # steps between reads from the device


def solve_ridge(
    A: Operator, b: Tensor, weights: Tensor, centres: Tensor, start: Tensor, tol: float, max_iter: int = 100
) -> tuple[Tensor, Tensor, Tensor]:
    """z, its residual b − Az, and the pull w·(z − c), for any leading axes.

    A problem stops once a few steps lower its objective by less than ``tol`` times the squared residual.
    """
    z, residual, diagonal = start.clone(), b - A(start), weights + 1
    descent = A.adjoint(residual) + weights * (centres - z)
    direction = descent / diagonal
    size, going = inner(descent, direction), torch.ones_like(energy(z))
    for _ in range(0, max_iter, _PERIOD):
        fall = torch.zeros_like(size)
        for _ in range(_PERIOD):
            image = A(direction)
            curved = A.adjoint(image).addcmul(weights, direction)
            step = going * size / floored(inner(direction, curved))
            z.addcmul_(step, direction)
            residual.addcmul_(step, image, value=-1)
            descent.addcmul_(step, curved, value=-1)
            fall.addcmul_(step, size)
            scaled, last = descent / diagonal, floored(size)
            size = inner(descent, scaled)
            direction = scaled.addcmul_(going * size / last, direction)
        going *= fall > tol * energy(residual)
        if not going.any():
            break
    # One more diagonal step, which matters where w is so large that it magnifies the error of z.
    return z, residual, weights * (z + descent / diagonal - centres)
