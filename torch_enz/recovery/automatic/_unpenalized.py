"""Columns N that are always fitted. They are projected out, the rest is solved, and they take up what that leaves:

    Pb ≈ PAx,    u = N⁺(b − Ax),    where the rows of P are an orthonormal basis of all that is orthogonal to N

P has fewer rows than A. A square projector would leave rows that look like measurements without noise.

Frisch and Waugh, "Partial time regressions as compared with individual trends", 1933.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils._numerics import widest
from ...measures._magnitudes import energy, floored, norm
from ...operators._base import Composition, Operator, Rows, for_each_problem
from ...operators._matrices import Dense
from ..core._iteration import attainable
from ..core._problem import Problem, with_unit_columns
from ..core._result import Solution, Status
from ..core.fits._error import UNTRUSTED, relative_error

Engine = Callable[[Problem, Tensor], Solution]  # solves a chunk within a bound (B, 1) on its residuals


class _Complement(Operator):
    """P, as the last m − r rows of a reflection that takes r orthonormal columns to the first r axes.

    Schreiber and Parlett, "Block reflectors: theory and computation", 1988.
    """

    def __init__(self, left: Operator, right: Operator) -> None:
        """Py is the last entries of y, less left·rightᴴ·y."""
        self.left = left
        self.right = right
        self.problem_count = left.problem_count
        self.shape = (left.shape[0], right.shape[0])
        self.rank = left.shape[1]

    @classmethod
    def of(cls, basis: Tensor) -> "_Complement":
        m, rank = basis.shape[-2:]
        outer, _, inner = torch.linalg.svd(basis[..., :rank, :])
        basis = basis @ (outer @ inner).mH  # its top block is now positive semidefinite, so the solve is safe
        right = basis + torch.eye(m, rank, dtype=basis.dtype, device=basis.device)
        return cls(Dense(torch.linalg.solve(right[..., :rank, :], basis[..., rank:, :], left=False)), Dense(right))

    def forward(self, x: Tensor) -> Tensor:
        return x[..., self.rank :] - self.left(self.right.adjoint(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(y, (self.rank, 0)) - self.right(self.left.adjoint(y))

    def select_problems(self, index: Tensor) -> Operator:
        return _Complement(self.left.select_problems(index), self.right.select_problems(index))


def solve_with_unpenalized(
    solve: Engine, free: Tensor | None, problem: Problem, bound: Tensor, bounded: bool = False
) -> Solution:
    """``solve`` gets the problem without the columns ``free``. ``bounded`` says that the caller gave the bound."""
    if free is None:
        return solve(problem, bound)
    basis, inverse = _factorised(problem, free)
    if basis.shape[-1] >= problem.rows:
        raise ValueError(
            f"the unpenalized columns fit all {problem.rows} measurements by themselves:"
            " put fewer columns in unpenalized, or add measurements"
        )
    others = torch.ones_like(problem.unit[0]).index_fill_(0, free, 0).nonzero()[:, 0]
    found = _solve_the_rest(solve, problem, bound, _Complement.of(basis), others)
    assert found.error is not None
    found.z[:, free] = inverse(problem.b - problem.A(found.z))
    if bounded and not len(others):
        found.status.masked_fill_(problem.squared_residual(found.z) > bound.square(), Status.INFEASIBLE)
    variances = torch.zeros_like(problem.unit)
    variances[:, free] = found.lam * energy(inverse.entries)[..., 0]
    own = relative_error(problem.squared_norm(found.z), problem.total_variance(variances))
    found.status.masked_fill_((own >= UNTRUSTED) & (found.status == Status.CONVERGED), Status.UNCERTAIN)
    return found._replace(error=found.error.maximum(own))


def _factorised(problem: Problem, free: Tensor) -> tuple[Tensor, Dense]:
    """An orthonormal basis of N, and N⁺."""
    b = problem.b
    wide = torch.promote_types(problem.b.dtype, widest(free.device))
    picks = b.new_zeros(len(free), problem.A.shape[1]).scatter_(1, free[:, None], 1)
    columns = problem.A(for_each_problem(problem.A, picks)).movedim(0, -1)
    left, values, right = torch.linalg.svd(columns.to(wide), full_matrices=False)
    independent = values > attainable(0, b) * values[..., :1]
    inverse = (right.mH * values.reciprocal().where(independent, 0).unsqueeze(-2)) @ left.mH
    return left[..., : int(independent.sum(-1).max())].to(b.dtype), Dense(inverse.to(b.dtype))


def _solve_the_rest(solve: Engine, problem: Problem, bound: Tensor, project: Operator, others: Tensor) -> Solution:
    """The findings in the units of the whole problem, with zeros for the unpenalized columns."""
    b = project(problem.b)
    size = norm(b)
    rows = project.shape[0]
    whole = Solution.zeros(problem.b, problem.A.shape[1], Status.CONVERGED)._replace(
        lam=size.square() / rows, noise_std=size / rows**0.5, prediction_std=size / rows**0.5
    )
    if not len(others) or not len(left := (size > bound).nonzero()[:, 0]):
        return whole
    if isinstance(problem.A, Dense):
        A: Operator = Dense(project(problem.A.entries[..., others].movedim(-1, 0)).movedim(0, -1).contiguous())
    else:
        picked = Rows(problem.A.shape[1], others, torch.ones_like(others, dtype=size.dtype)).H
        A = Composition(project, Composition(problem.A, picked))
    # Of a column that N explains only rounding is left, which must not be scaled up.
    A, factors = with_unit_columns(A, b, dense=False, negligible=attainable(0, b))
    factors = factors * size
    rest = problem._replace(
        A=A, b=b / floored(size), unit=problem.unit[:, others] * factors, size=problem.size * size, rows=rows
    )
    part = solve(rest.select(left), (bound / size)[left]).rescaled(factors[left], size[left])
    columns = {name: getattr(part, name) for name in ("z", "ridge") if getattr(part, name) is not None}
    for name, values in columns.items():
        columns[name] = values.new_zeros(len(left), whole.z.shape[1]).index_copy_(1, others, values)
    whole.put(left, part._replace(**columns))
    return whole
