"""Solve a batch in chunks: leave out the rows that do not count, scale, solve, and scale back."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._utils._chunks import per_chunk
from ..._utils._progress import note_progress
from ...measures._magnitudes import norm
from ...operators._adjoint_check import INEXACT
from ...operators._base import Composition, Diagonal, Operator
from ...operators._matrices import Dense, Sparse
from ._inputs import Inputs
from ._problem import Problem, with_unit_columns
from ._result import Solution, Status


def solve_in_chunks(
    inputs: Inputs,
    solve: Callable[[Problem, Tensor], Solution],
    *,
    dense: bool,
    noise_norm: Tensor | None = None,
    depth: int = 1,
    factor: int = 1,
    together: bool = False,
) -> Solution:
    """The findings in the caller's units. ``solve`` gets each chunk with its places in the batch.

    With ``dense``, A is formed as a matrix. A solver that keeps many vectors for each problem says so by ``depth``,
    and one that gains from larger chunks by their ``factor``. With ``together``, the batch is one chunk.
    """
    found = Solution.zeros(inputs.b, inputs.A.shape[1], Status.ZERO)
    solved = 0
    for A, b, places, masked in _with_the_same_rows(inputs, together):
        (m, n) = A.shape
        sizes = norm(b)
        scaled = None
        own_matrices = A.problem_count and (dense or isinstance(A, Dense))
        footprint = max(m * n if own_matrices else m, n * (max(depth, min(m, n)) if dense else depth))
        unsolved = (sizes > (0 if noise_norm is None else noise_norm[places])).nonzero()[:, 0]
        for rows in chunks(unsolved, max(footprint // factor, 1), together):
            if scaled is None or A.problem_count:
                scaled, factors = with_unit_columns(A.select_problems(rows), b, dense=dense)
            size = sizes[rows]
            problem = Problem(scaled, b[rows] / size, size * factors, size, m, torch.zeros_like(size))
            part = solve(problem if masked is None else problem._replace(masked=masked[rows]), places[rows])
            found.put(places[rows], part.rescaled(problem.unit, size))
            if not isinstance(A, Dense | Sparse):
                _compare_products(found, places[rows], problem, part.z, A.select_problems(rows))
            found = found._replace(history=found.history + part.history)
            note_progress(solved=(solved := solved + len(rows)))
    return found


def _compare_products(found: Solution, places: Tensor, problem: Problem, z: Tensor, A: Operator) -> None:
    """Flag the answers at which the caller's A disagrees with the scaled map, or the matrix, that stood in for it."""
    assert found.error is not None
    fit = problem.A(z.to(problem.b.dtype))
    gap = norm(A(found.z[places]) / problem.size - fit)
    wrong = ~(gap <= norm(fit - problem.b).clamp_min(INEXACT)) & (found.status[places] == Status.CONVERGED)
    found.status[places] = found.status[places].masked_fill(wrong, Status.INCONSISTENT)
    found.error[places] = found.error[places].maximum(gap.clamp_max(1))


def chunks(rows: Tensor, footprint: int, together: bool = False) -> tuple[Tensor, ...]:
    """Split the places of problems that each need so many values."""
    return rows.split(len(rows) if together else per_chunk(rows, footprint)) if len(rows) else ()


def column_chunks(copies: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Split tensors (·, n) alike along n, for work that keeps so many ``copies`` of the first."""
    return zip(*(tensor.split(per_chunk(tensor, copies * len(tensors[0])), -1) for tensor in tensors))


def _with_the_same_rows(inputs: Inputs, together: bool) -> Iterator[tuple[Operator, Tensor, Tensor, Tensor | None]]:
    """A, b, the places in the batch and the counts of masked rows, for each set of problems that weigh rows alike.

    Problems that must stay ``together`` keep all their rows instead, and the masked ones become zeros.
    """
    everyone = torch.arange(len(inputs.b), device=inputs.b.device)
    if inputs.weights is None or len(inputs.b) == 0:
        yield inputs.A, inputs.b, everyone, None
        return
    patterns, groups = inputs.weights.unique(dim=0, return_inverse=True)
    if together and len(patterns) > 1:
        masked = (inputs.weights == 0).sum(1, keepdim=True)
        yield Composition(Diagonal(inputs.weights), inputs.A), inputs.b * inputs.weights, everyone, masked
        return
    for group, weights in enumerate(patterns):
        places = (groups == group).nonzero()[:, 0]
        index = weights.nonzero()[:, 0]
        A = inputs.A.select_problems(places).select_rows(index, weights[index])
        yield A, (inputs.b[places] * weights)[:, index], places, None
