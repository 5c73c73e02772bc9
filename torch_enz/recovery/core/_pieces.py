"""From the caller's inputs to a result: scale, work the batch in pieces, scale back, and warn."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ...measures._magnitudes import norm
from ...operators._matrices import Dense
from ._inputs import Inputs
from ._problem import Problem, with_unit_columns
from ._result import REASONS, OuterStep, RecoveryResult, RecoveryWarning, Solution, Status

# Values in the largest temporary of one piece. A CPU is fastest within its cache; a GPU wants more at once.
_PIECE_ON_CPU, _PIECE_ELSEWHERE = 2**21, 2**26


def solve_in_pieces(
    inputs: Inputs,
    solve: Callable[[Problem, Tensor], Solution],
    *,
    dense: bool,
    noise_norm: Tensor | None = None,
) -> RecoveryResult:
    """``solve`` gets each piece with its rows in the batch. With ``dense``, A is formed as a matrix."""
    A, b, x_shape = inputs
    m, n = A.shape
    sizes = norm(b)
    x = b.new_zeros(len(b), n)
    status = torch.full_like(sizes, Status.ZERO, dtype=torch.int64)
    iterations, lam, residual_norm = torch.zeros_like(status), torch.zeros_like(sizes), sizes.clone()
    history: tuple[OuterStep, ...] = ()

    own_matrices = A._batch and (dense or isinstance(A, Dense))
    footprint = m * n if own_matrices else max(m, min(m, n) * n if dense else n)
    piece = max(1, (_PIECE_ON_CPU if b.is_cpu else _PIECE_ELSEWHERE) // footprint)
    unsolved = (sizes > (0 if noise_norm is None else noise_norm)).nonzero()[:, 0]
    for start in range(0, len(unsolved), piece):
        rows = unsolved[start : start + piece]
        if start == 0 or A._batch:
            scaled, factors = with_unit_columns(A._select(rows), b, dense=dense)
        size = sizes[rows]
        problem = Problem(scaled, b[rows] / size, size * factors, size, m, torch.zeros_like(size))
        solution = solve(problem, rows)
        z = solution.z.to(b.dtype)
        x[rows], status[rows], iterations[rows] = z * problem.unit, solution.status, solution.iterations
        lam[rows] = solution.lam.to(size.dtype) * size * size
        residual_norm[rows] = norm(scaled(z) - problem.b) * size
        history += solution.history

    codes = [Status(code) for code in status[:, 0].tolist()]
    reasons = [REASONS[code] for code in codes]
    failed = [REASONS[code] for code in codes if code not in (Status.CONVERGED, Status.ZERO, Status.STOPPED)]
    if failed:
        count = f"{len(failed)} of {len(codes)} problems: " if len(codes) > 1 else ""
        warnings.warn(count + "; ".join(dict.fromkeys(failed)), RecoveryWarning, stacklevel=3)
    batch = x_shape[:1] if len(x_shape) > 1 else ()
    return RecoveryResult(
        x=x.add_(0).reshape(x_shape),  # adding 0 turns −0 into 0
        converged=(status <= Status.ZERO).reshape(batch),
        reason=reasons if batch else reasons[0],
        iterations=iterations.reshape(batch),
        lam=lam.reshape(batch),
        residual_norm=residual_norm.reshape(batch),
        history=history,
    )
