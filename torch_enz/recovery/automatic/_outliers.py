"""Find the gross errors in b: fit b = Ax + e with both x and e sparse, and see which residuals stand out.

Candès and Randall, "Highly robust error correction by convex programming", 2008.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import norm
from ...operators._base import OnReals, Operator
from ..core._inputs import Inputs
from ..core._pieces import solve_in_pieces
from ..core._problem import Problem
from ..core._result import Solution
from ._engines import factored, worth_forming
from ._measurements import measurement_weights
from ._search import Search, rounding

_GROSS = 4.0  # standard deviations of the noise
_ROUNDS = 3  # huge errors hide the lesser ones in their rounding


class _WithErrors(Operator):
    """[A, I], or [A, I, −I] for unknowns that cannot be negative."""

    def __init__(self, A: Operator, nonnegative: bool) -> None:
        self.A, self.signs, self._batch = A, (1, -1) if nonnegative else (1,), A._batch
        m, n = A.shape
        self.shape = (m, n + m * len(self.signs))

    def forward(self, x: Tensor) -> Tensor:
        m, n = self.A.shape
        return self.A(x[..., :n]) + sum(sign * e for sign, e in zip(self.signs, x[..., n:].split(m, -1)))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([self.A.adjoint(y), *(sign * y for sign in self.signs)], -1)

    def _select(self, index: Tensor) -> Operator:
        return _WithErrors(self.A._select(index), len(self.signs) > 1)


def without_outliers(inputs: Inputs, engine: str, nonnegative: bool) -> tuple[Inputs, Tensor]:
    """The inputs with the gross errors masked, and where those are, in the shape of the caller's b."""
    (m, n), columns = inputs.A.shape, _WithErrors(inputs.A, nonnegative).shape[1]
    dense = worth_forming(engine, m, columns)

    def solve(problem: Problem, rows: Tensor) -> Solution:
        A = _WithErrors(problem.A, nonnegative)
        whole = problem._replace(A=A, unit=torch.cat([problem.unit, problem.size.expand(-1, A.shape[1] - n)], 1))
        found = Search(False, nonnegative).fit(*factored(whole, rounding(whole)) if dense else (whole, rounding(whole)))
        return found._replace(z=found.z[:, :n])

    parts = 2 if isinstance(inputs.A, OnReals) else 1  # a complex entry is wrong if either part is
    kept = given = torch.ones_like(inputs.b.real) if inputs.weights is None else inputs.weights
    for _ in range(_ROUNDS):
        weights = measurement_weights(inputs._replace(weights=kept), keep_norm=False)[0]
        depth = (m if dense else 1) * columns // n
        found = solve_in_pieces(inputs._replace(weights=weights), solve, dense=dense, depth=depth)
        fit = inputs.A(found.z)
        least = torch.finfo(fit.dtype).eps ** 0.5 * norm(fit) / m**0.5  # without noise, rounding is no gross error
        wrong = (fit - inputs.b).abs() * kept > (_GROSS * found.lam.sqrt()).maximum(least)
        if not wrong.any():
            break
        kept = kept * ~wrong.unflatten(1, (-1, parts)).any(2).repeat_interleave(parts, 1)
    return inputs._replace(weights=kept), inputs.as_given((kept != given)[:, ::parts], inputs.b_shape)
