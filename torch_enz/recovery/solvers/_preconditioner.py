"""A change of variables Δz = Pu under which the Hessian AᴴA + diag(d) becomes the identity, or nearly so.

With q = d^(−1/2), B = A·diag(q) and the Cholesky factor LLᴴ = I + BBᴴ,

    P = diag(q)·(I − BᴴL⁻ᴴ(L + I)⁻¹B)    gives    PPᴴ = (AᴴA + diag(d))⁻¹.

That is the square-root form of the Kalman update: Andrews, "A square root formulation of the Kalman covariance
equations", 1968. Without a matrix, P = diag(1 + d)^(−1/2), which suits columns of norm 1.
"""

import torch
from torch import Tensor

from ...operators._base import Diagonal, Operator
from ...operators._matrices import Dense
from ..core._problem import Problem
from ..core._ridge import weighted_gram


def preconditioner(problem: Problem, curvatures: Tensor) -> Operator:
    """P for each problem, where ``curvatures`` (B, n) is d."""
    return _SquareRoot(problem, curvatures) if problem.factored else Diagonal((1 + curvatures).rsqrt())


class _SquareRoot(Operator):
    def __init__(self, problem: Problem, curvatures: Tensor) -> None:
        self.A, self.q = problem.A, curvatures.rsqrt()
        gram = weighted_gram(problem.matrix(), curvatures.reciprocal())
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        factor = torch.linalg.cholesky_ex(gram.add_(identity))[0]
        inverse = torch.linalg.solve_triangular(factor + identity, identity, upper=False)
        self.middle = Dense(torch.linalg.solve_triangular(factor.mH, inverse, upper=True))

    def forward(self, x: Tensor) -> Tensor:
        return self.q * (x - self.q * self.A.adjoint(self.middle(self.A(self.q * x))))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self.q * y
        return y - self.q * self.A.adjoint(self.middle.adjoint(self.A(self.q * y)))
