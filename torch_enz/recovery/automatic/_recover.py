"""The solver with nothing to tune."""

from typing import Any

from torch import Tensor

from ..._checks import check_choice
from ..._numerics import plain_arithmetic
from ..core._inputs import read_inputs
from ..core._iteration import attainable
from ..core._pieces import solve_in_pieces
from ..core._problem import Problem
from ..core._result import RecoveryResult, Solution
from ._dense_search import dense_search
from ._description_length import DescriptionLength
from ._matrix_free_search import matrix_free_search

# The dense engine is the more accurate. It is used while a step and the matrix stay below these sizes.
_DENSE_PRODUCTS, _DENSE_ENTRIES = 2**32, 2**25


def recover(
    A: Any,
    b: Any,
    noise_norm: Any = None,
    *,
    nonnegative: bool = False,
    real: bool = False,
    engine: str = "auto",
) -> RecoveryResult:
    """Find a sparse x with Ax ≈ b. The weight of the entropy penalty and the noise level come from the data.

    The answer has exact zeros, and is the least-squares fit on its support. Where the data hold no sparse
    answer, ``converged`` is false, ``reason`` says so, and one :class:`RecoveryWarning` is issued.

    Args:
        A: (m, n) or (B, m, n), real or complex; anything that :func:`operators.as_operator` takes; or a deepinv
            ``LinearPhysics``, for which b and x keep deepinv's shapes.
        b: (m,) or (B, m).
        noise_norm: Require ‖Ax − b‖₂ ≤ ``noise_norm``, a number or one for each problem; 0 means noiseless.
        nonnegative: Keep x real and ≥ 0.
        real: Keep x real although A or b is complex.
        engine: ``"dense"`` forms A, ``"matrix-free"`` never does, ``"auto"`` chooses by size.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=10, noise=0.0, seed=0)
        >>> torch.allclose(te.recover(A, b).x, x)
        True
    """
    check_choice("engine", engine, ("auto", "dense", "matrix-free"))
    with plain_arithmetic():
        inputs = read_inputs(A, b, real=real or nonnegative)
        bounds = inputs.per_problem("noise_norm", 0 if noise_norm is None else noise_norm)
        m, n = inputs.A.shape
        small = min(m, n) ** 2 * n <= _DENSE_PRODUCTS and m * n <= _DENSE_ENTRIES
        dense = engine == "dense" or (engine == "auto" and small)
        # The dense search is better at finding columns that fit the noise, so each must prove more.
        search, entry_cost = (dense_search, 1.5) if dense else (matrix_free_search, 0.7)

        def solve(problem: Problem, rows: Tensor) -> Solution:
            bound = (bounds[rows] / problem.size).clamp_min(attainable(0, problem.b))
            return search(problem, bound, DescriptionLength(problem, noise_norm is not None, entry_cost), nonnegative)

        return solve_in_pieces(inputs, solve, dense=dense, noise_norm=bounds)
