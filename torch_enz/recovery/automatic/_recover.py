"""The solver with nothing to tune."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._checks import check_choice
from ..._numerics import plain_arithmetic
from ...measures._magnitudes import floored
from ..core._chunks import solve_in_chunks
from ..core._implicit import Optimality, with_gradient
from ..core._inputs import read_inputs
from ..core._problem import Problem
from ..core._report import report
from ..core._result import RecoveryResult, Solution, Status
from ._engines import DEPTH, ENGINES, plan
from ._measurements import measurement_weights
from ._outliers import without_outliers
from ._search import Search, rounding


def recover(
    A: Any,
    b: Any,
    noise_norm: Any = None,
    *,
    nonnegative: bool = False,
    real: bool = False,
    outliers: bool = False,
    kind: str = "auto",
    engine: str = "auto",
    differentiable: bool = False,
) -> RecoveryResult:
    """Find a sparse or compressible x with Ax ≈ b. The model, its weight and the noise level come from the data.

    The result's ``kind`` says which model the data chose. A ``"sparse"`` x has exact zeros, and is the least-squares
    fit on its support. A ``"shrunk"`` x is a weighted geometric median of that fit, an elastic net, and the posterior
    mean under a prior with tails exp(−|xᵢ/sᵢ|^α), whose Rényi order α and scales s are learned.

    Args:
        A: (m, n) or (B, m, n), real or complex; anything that :func:`operators.as_operator` takes; or a deepinv
            ``LinearPhysics``, for which b and x keep deepinv's shapes.
        b: (m,) or (B, m); or else (m, B), for an x of shape (n, B). Masked entries are left out.
        noise_norm: Require ‖Ax − b‖₂ ≤ ``noise_norm``, a number or one for each problem; 0 means noiseless.
        nonnegative: Keep x real and ≥ 0.
        real: Keep x real although A or b is complex.
        outliers: Find a few grossly wrong entries of b, and leave them out, also of ``noise_norm``.
        kind: ``"sparse"`` asks for exact zeros even where a shrunk x would be closer. For more than 16 signals
            with one matrix, it takes a fast path.
        engine: ``"dense"`` forms A, ``"matrix-free"`` never does, ``"auto"`` chooses by size and difficulty.
        differentiable: Let gradients pass from x to b and A. A sparse x is differentiated exactly, with its support
            held fixed. For a shrunk x the learned prior, its Gaussian approximation and the noise level are held fixed.

    Returns:
        A :class:`RecoveryResult`. Its ``expected_error`` estimates the relative error of x. From 1/3 on, ``converged``
        is false, ``reason`` says what to try, and one :class:`RecoveryWarning` is issued.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=10, noise=0.0, seed=0)
        >>> result = te.recover(A, b)
        >>> torch.allclose(result.x, x), result.kind
        (True, 'sparse')
        >>> te.recover(A, A @ torch.arange(1.0, 513, dtype=A.dtype) ** -1).kind
        'shrunk'
    """
    check_choice("engine", engine, ENGINES)
    check_choice("kind", kind, ("auto", "sparse"))
    with plain_arithmetic():
        inputs = read_inputs(A, b, real=real or nonnegative)
        bounded = noise_norm is not None
        allowed = inputs.per_problem("noise_norm", noise_norm) if bounded else inputs.b.real.new_zeros(len(inputs.b), 1)
        inputs, wrong = without_outliers(inputs, engine) if outliers else (inputs, None)
        weights, unexplainable = measurement_weights(inputs, keep_norm=bounded)
        bounds = allowed * (1 - (unexplainable / floored(allowed)).square()).clamp_min(0).sqrt()
        search = Search(bounded, nonnegative, kind == "sparse")
        method, dense = plan(search, engine, inputs.A, len(inputs.b))

        def solve(problem: Problem, rows: Tensor) -> Solution:
            return method(problem, (bounds[rows] / problem.size).maximum(rounding(problem)))

        measured = inputs._replace(weights=weights)
        found = solve_in_chunks(measured, solve, dense=dense, noise_norm=bounds, depth=DEPTH)
        found.status.masked_fill_((unexplainable > allowed) & bounded, Status.INFEASIBLE)
        result = report(inputs, found)
    assert found.alpha is not None and found.noise_std is not None and found.error is not None
    kinds, shape = ["shrunk" if alpha else "sparse" for alpha in found.alpha[:, 0].tolist()], result.lam.shape
    all_noise = result.residual_norm / inputs.A.shape[0] ** 0.5
    result = replace(
        result,
        kind=kinds if shape else kinds[0],
        alpha=found.alpha.reshape(shape),
        outliers=wrong,
        noise_std=all_noise.where(found.status.reshape(shape) == Status.ZERO, found.noise_std.reshape(shape)),
        expected_error=found.error.reshape(shape),
    )
    if differentiable:
        return with_gradient(
            result, inputs, Optimality(inputs.A, found.z, weights, ridge=found.ridge), A, b, real or nonnegative
        )
    return result
