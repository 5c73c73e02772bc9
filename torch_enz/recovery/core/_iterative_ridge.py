"""The weighted ridge regression, from products with A alone.

    minimise ‖Az − b‖² + Σ wᵢ|zᵢ − cᵢ|²

by conjugate gradients. The columns have norm 1, so 1 + w is the diagonal of the normal equations, and
serves as the preconditioner.
"""

from torch import Tensor

from ..._inverse._conjugate_gradients import conjugate_gradients
from ...measures._magnitudes import energy
from ...operators._base import Operator

_PERIOD, _STEPS = 5, 100  # between host synchronisations, and in all
_TOLERANCE = 0.015  # an iteration around it starts each solve from the last one's answer


def solve_ridge(
    A: Operator, b: Tensor, weights: Tensor, centres: Tensor, start: Tensor, tol: float = _TOLERANCE
) -> tuple[Tensor, Tensor, Tensor]:
    """z, its residual b − Az, and the penalty's gradient w·(z − c), for any leading axes.

    A problem stops once a few steps lower its objective by less than ``tol`` times the squared residual.
    """
    diagonal = weights + 1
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
