"""How many directions of z the measurements resolve: the degrees of freedom of a plain ridge.

    tr A(AᴴA + nσ²I)⁻¹Aᴴ

For Gaussian rows that is about min(m, n); under a wide kernel it is the width of the band that stands above the noise.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import inner
from ...operators._base import seeded_normal
from ..core._problem import Problem
from ._gaussian import Sites, exact_posterior
from ._iterative_ridge import solve_ridge

_TOLERANCE = 0.01  # the estimate only has to place a threshold


def resolution(problem: Problem, noise: Tensor) -> Tensor:
    variances, zeros = torch.full_like(problem.unit, 1 / problem.A.shape[1]), problem.b.new_zeros(problem.unit.shape)
    if problem.factored:
        return exact_posterior(problem, Sites(variances, zeros, noise)).determined.sum(1, keepdim=True)
    signs = seeded_normal((problem.rows,), zeros).sgn().expand(len(zeros), -1)  # Hutchinson's estimate of the trace
    return inner(signs, signs - solve_ridge(problem.A, signs, noise / variances, zeros, zeros, _TOLERANCE)[1])
