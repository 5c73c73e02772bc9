"""The stages around an engine: the rows that count, the bound on the residual, and the unpenalized columns."""

from torch import Tensor

from ...measures._magnitudes import floored
from ..core._chunks import solve_in_chunks
from ..core._inputs import Inputs
from ..core._measurements import measurement_weights
from ..core._problem import Problem
from ..core._result import Solution, Status
from ._engines import DEPTH, Plan
from ._search import rounding
from ._structure import Structure
from ._unpenalized import solve_with_unpenalized


def solve_measured(
    inputs: Inputs, structure: Structure, plan: Plan, allowed: Tensor | None
) -> tuple[Solution, Tensor | None]:
    """The findings in the caller's units, and the weights that the rows got. ``allowed`` (B, 1) bounds the residual."""
    weights, unexplainable = measurement_weights(inputs, keep_norm=allowed is not None)
    bounds = 0 * unexplainable
    if allowed is not None:
        bounds = allowed * (1 - (unexplainable / floored(allowed)).square()).clamp_min(0).sqrt()

    def solve(problem: Problem, rows: Tensor) -> Solution:
        bound = (bounds[rows] / problem.size).maximum(rounding(problem))
        return solve_with_unpenalized(plan.engine, structure.unpenalized, problem, bound, allowed is not None)

    found = solve_in_chunks(
        inputs._replace(weights=weights),
        solve,
        dense=plan.dense,
        noise_norm=bounds if structure.unpenalized is None else None,  # those are fitted even to a b within the bound
        depth=DEPTH,
        together=structure.joint,
    )
    if allowed is not None:
        found.status.masked_fill_(unexplainable > allowed, Status.INFEASIBLE)
    return found, weights
