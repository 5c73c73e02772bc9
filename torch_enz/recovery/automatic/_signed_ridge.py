"""For a dense x of one sign: the ridge under that sign, as a second opinion.

    minimise ‖Ax − b‖²/σ² + ‖x‖²/τ  over  x ≥ 0,    τ = the mean square of the first estimate's nonzeros

Neighbours smooth the inside of an object and blur its outline; this does neither. The two errors are unlike, and
the mean of the two estimates is never far behind the better one.
"""

import torch
from torch import Tensor

from ...measures._counts import enz
from ...measures._magnitudes import energy, floored
from ...operators._base import Operator
from ..core._problem import Problem
from ._description_length import count_of
from ._refit import Refit

_DENSE = 0.1  # the share of the entries that hold the energy, below which a ridge is no match for a sparse prior
_STRAY = 0.01  # of the energy may have the other sign


class _WithRidge(Operator):
    """A above diag(weights)."""

    def __init__(self, A: Operator, weights: Tensor) -> None:
        self.A, self.weights, self._batch, self.shape = A, weights, len(weights), (sum(A.shape), A.shape[1])

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.A(x), self.weights * x], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y[..., : self.A.shape[0]]) + self.weights * y[..., self.A.shape[0] :]

    def _select(self, index: Tensor) -> Operator:
        return _WithRidge(self.A._select(index), self.weights[index])


def averaged_with_ridge(problem: Problem, z: Tensor, sign: Tensor, noise: Tensor) -> Tensor:
    """z, changed in the problems where it is dense and of the ``sign`` (B, 1)."""
    if problem.rows >= z.shape[1]:  # no rows are missing, and under a blur a plain ridge only amplifies the noise
        return z
    dense = enz(z.abs().square(), dim=1) > _DENSE * z.shape[1]
    signed = (sign != 0) & (energy((z.real * sign).clamp_max(0)) <= _STRAY * energy(z))
    rows = (dense & signed[:, 0]).nonzero()[:, 0]
    if len(rows) == 0:
        return z
    part, start = problem.select(rows), z[rows] * sign[rows]
    variance = energy(part.in_proportion(start)) / count_of(start)
    weights = part.in_proportion((noise[rows] / floored(variance)).sqrt())
    sides = torch.cat([part.b * sign[rows], torch.zeros_like(start)], 1)
    start = start.clamp_min(0)
    ridge = (
        Refit(nonnegative=True).down_to(part._replace(A=_WithRidge(part.A, weights), b=sides), start, 0 * variance).z
    )
    return z.index_copy(0, rows, (z[rows] + ridge * sign[rows]) / 2)
