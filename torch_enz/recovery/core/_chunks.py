"""Solve a batch in chunks: leave out the rows that do not count, scale, solve, and scale back."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...measures._magnitudes import norm
from ...operators._base import Operator
from ...operators._matrices import Dense
from ._inputs import Inputs
from ._problem import Problem, with_unit_columns
from ._result import Solution, Status

# Values in the largest temporary of one chunk. A CPU is fastest within its cache; a GPU wants more at once.
_CHUNK_ON_CPU, _CHUNK_ELSEWHERE = 2**21, 2**26


def solve_in_chunks(
    inputs: Inputs,
    solve: Callable[[Problem, Tensor], Solution],
    *,
    dense: bool,
    noise_norm: Tensor | None = None,
    depth: int = 1,
    factor: int = 1,
) -> Solution:
    """The findings in the caller's units. ``solve`` gets each chunk with its places in the batch.

    With ``dense``, A is formed as a matrix. A solver that keeps many vectors for each problem says so by ``depth``,
    and one that gains from larger chunks by their ``factor``.
    """
    zeros = inputs.b.real.new_zeros(len(inputs.b), 1)
    counts = torch.zeros_like(zeros, dtype=torch.int64)
    x = inputs.b.new_zeros(len(zeros), inputs.A.shape[1])
    lam, alpha, noise_std, error = (zeros.clone() for _ in range(4))
    found = Solution(x, counts + Status.ZERO, counts, lam, (), alpha, torch.zeros_like(x.real), noise_std, error)
    for A, b, places in _with_the_same_rows(inputs):
        (m, n), sizes, scaled = A.shape, norm(b), None
        own_matrices = A._batch and (dense or isinstance(A, Dense))
        footprint = max(m * n if own_matrices else m, n * (max(depth, min(m, n)) if dense else depth))
        unsolved = (sizes > (0 if noise_norm is None else noise_norm[places])).nonzero()[:, 0]
        for rows in chunks(unsolved, max(footprint // factor, 1)):
            if scaled is None or A._batch:
                scaled, factors = with_unit_columns(A._select(rows), b, dense=dense)
            size = sizes[rows]
            problem = Problem(scaled, b[rows] / size, size * factors, size, m, torch.zeros_like(size))
            part = solve(problem, places[rows])
            if part.noise_std is not None:
                part = part._replace(noise_std=part.noise_std * size)
            found.put(places[rows], part._replace(z=part.z * problem.unit, lam=part.lam * size * size))
            found = found._replace(history=found.history + part.history)
    return found


def chunks(rows: Tensor, footprint: int) -> tuple[Tensor, ...]:
    """Split the places of problems that each need so many values."""
    return rows.split(max(1, (_CHUNK_ON_CPU if rows.is_cpu else _CHUNK_ELSEWHERE) // footprint)) if len(rows) else ()


def _with_the_same_rows(inputs: Inputs) -> Iterator[tuple[Operator, Tensor, Tensor]]:
    """A, b and the places in the batch, for each group of problems that weigh their rows alike."""
    if inputs.weights is None or len(inputs.b) == 0:
        yield inputs.A, inputs.b, torch.arange(len(inputs.b), device=inputs.b.device)
        return
    patterns, groups = inputs.weights.unique(dim=0, return_inverse=True)
    for group, weights in enumerate(patterns):
        places, index = (groups == group).nonzero()[:, 0], weights.nonzero()[:, 0]
        yield (
            inputs.A._select(places)._weighted_rows(index, weights[index]),
            (inputs.b[places] * weights)[:, index],
            places,
        )
