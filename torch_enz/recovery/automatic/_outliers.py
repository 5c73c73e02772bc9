"""Find the gross errors in b: fit b = Ax + e with both x and e sparse, and see which residuals stand out.

A plain fit without those entries then judges all entries again, which clears the ones that were wrongly suspected.

Candès and Randall, "Highly robust error correction by convex programming", 2008.
"""

from functools import partial

import torch
from torch import Tensor

from ...measures._magnitudes import norm
from ...operators._base import Operator
from ..core._chunks import solve_in_chunks
from ..core._inputs import Inputs
from ..core._measurements import measurement_weights
from ..core._problem import Problem
from ..core._result import Solution
from ._groups import GroupSearch
from ._prepare import affordable, either
from ._search import Search, rounding
from ._structure import Structure
from ._unpenalized import solve_with_unpenalized

_GROSS = 4.0  # standard deviations of the noise
_ORDINARY = 0.68  # the quantile of the residuals that is one standard deviation, whatever the fit says of the noise
_ROUNDS = 3  # huge errors hide the lesser ones in their rounding


class _WithErrors(Operator):
    """[A, I]."""

    def __init__(self, A: Operator) -> None:
        self.A = A
        self.problem_count = A.problem_count
        self.shape = (A.shape[0], sum(A.shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x[..., : self.A.shape[1]]) + x[..., self.A.shape[1] :]

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([self.A.adjoint(y), y], -1)

    def select_problems(self, index: Tensor) -> Operator:
        return _WithErrors(self.A.select_problems(index))


def without_outliers(inputs: Inputs, structure: Structure, engine: str) -> tuple[Inputs, Tensor]:
    """The inputs with the gross errors masked, and where those are, in the shape of the caller's b."""
    given = torch.ones_like(inputs.b.real) if inputs.weights is None else inputs.weights
    wrong = torch.zeros_like(given, dtype=torch.bool)
    for _ in range(_ROUNDS if len(given) else 0):
        suspects = _standing_out(inputs, structure, given, wrong, engine, with_errors=True)
        if not (suspects & ~wrong).any():
            break
        wrong = _standing_out(inputs, structure, given, suspects, engine, with_errors=False)
    return inputs._replace(weights=given * ~wrong), inputs.as_given(wrong[:, :: inputs.row_parts], inputs.b_shape)


def _standing_out(
    inputs: Inputs, structure: Structure, weights: Tensor, left_out: Tensor, engine: str, *, with_errors: bool
) -> Tensor:
    """The entries of b that are far from a sparse fit to those not ``left_out``."""
    m, n = inputs.A.shape
    columns = n + m * with_errors
    dense = affordable(engine, m, columns)

    def solve(problem: Problem, rows: Tensor) -> Solution:
        labels = structure.labels
        search = Search(bounded=False, nonnegative=False, only_sparse=True)
        if with_errors:
            unit = torch.cat([problem.unit, problem.size.expand(-1, problem.rows)], 1)
            problem = problem._replace(A=_WithErrors(problem.A), unit=unit)
            if labels is not None:  # each error is a group of its own
                sides = len(rows) if structure.joint else 1
                own = n + torch.arange(sides * problem.rows, device=rows.device).view(sides, -1)
                labels = torch.cat([labels.expand(sides, -1), own], 1)
        fit = partial(_first_fit, search) if labels is None else GroupSearch(search, labels, structure.joint).run
        found = solve_with_unpenalized(either(fit, dense).engine, structure.unpenalized, problem, rounding(problem))
        return found._replace(z=found.z[:, :n], ridge=None)

    measured = measurement_weights(inputs._replace(weights=weights * ~left_out), keep_norm=False)[0]
    depth = (min(m, columns) if dense else 1) * columns // n
    found = solve_in_chunks(
        inputs._replace(weights=measured), solve, dense=dense, depth=depth, together=structure.joint
    )
    fit = inputs.A(found.z)
    least = torch.finfo(fit.dtype).eps ** 0.5 * norm(fit * weights) / m**0.5  # without noise, rounding is no error
    residuals = (fit - inputs.b).abs() * weights
    ordinary = residuals.masked_fill(weights == 0, torch.nan).nanquantile(_ORDINARY, 1, keepdim=True)
    far = residuals > (_GROSS * found.lam.sqrt().maximum(ordinary)).maximum(least)
    # A complex entry is wrong if either part is.
    return far.unflatten(1, (-1, inputs.row_parts)).any(2).repeat_interleave(inputs.row_parts, 1)


def _first_fit(search: Search, problem: Problem, bound: Tensor) -> Solution:
    fit = search.first_fit(problem, bound)
    return search.answer(problem, bound, fit.estimate, fit.iterations)
