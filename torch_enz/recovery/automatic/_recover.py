"""The solver with nothing to tune."""

from dataclasses import replace
from typing import Any

from ..._utils._checks import check_choice
from ..._utils._numerics import plain_arithmetic
from ..._utils._progress import Progress
from ..core._implicit import Optimality, with_gradient
from ..core._inputs import read_inputs
from ..core._report import report
from ..core._result import RecoveryResult, Status
from ._outliers import without_outliers
from ._prepare import ENGINES, plan, solve_measured
from ._search import KINDS, Search
from ._structure import read_structure


def recover(
    A: Any,
    b: Any,
    noise_norm: Any = None,
    *,
    groups: Any = None,
    joint: bool = False,
    unpenalized: Any = None,
    nonnegative: bool = False,
    real: bool = False,
    outliers: bool = False,
    kind: str = "auto",
    engine: str = "auto",
    differentiable: bool = False,
    progress: bool | None = None,
) -> RecoveryResult:
    """Find a sparse or compressible x with Ax ≈ b. The model, its weight and the noise level come from the data.

    The result's ``kind`` says which model the data chose. A ``"sparse"`` x has exact zeros, and is the least-squares
    fit on its support. A ``"shrunk"`` x is the posterior mean under a prior with tails exp(−|xᵢ/sᵢ|^α), whose Rényi
    order α and scales s are learned. With ``groups`` or ``joint``, the entries of a group share one scale.

    Args:
        A: A real or complex matrix of shape (m, n) or (B, m, n); anything that :func:`operators.as_operator` takes; or
            a deepinv ``LinearPhysics``, for which b and x keep deepinv's shapes.
        b: The measurements, of shape (m,) or (B, m); or else (m, B), for an x of shape (n, B). Masked entries are left
            out.
        noise_norm: A bound that ‖Ax − b‖₂ must meet, in the units of b: a number, or one for each problem. 0 means
            that there is no noise. By default the noise level is estimated.
        groups: A label for each of the n columns, integers or strings. Columns with one label are zero or not
            together. Groups may differ in size, and need not be adjacent.
        joint: Whether all the right-hand sides have the same support. Each keeps its own scale and noise level.
        unpenalized: Indices or a boolean mask of columns that are always fitted, such as covariates or a baseline.
            They belong to no group, and may have either sign. A mask of integers could be either, and is refused.
        nonnegative: Whether to keep x real and ≥ 0, apart from its ``unpenalized`` entries.
        real: Whether to keep x real although A or b is complex.
        outliers: Whether to find a few grossly wrong entries of b, and leave them out, also of ``noise_norm``.
        kind: ``"auto"`` lets the data choose. ``"sparse"`` asks for exact zeros even where a shrunk x would be closer,
            and is much faster for more than 16 signals with one matrix.
        engine: ``"dense"`` forms A, ``"matrix-free"`` never does, and ``"auto"`` chooses by size and difficulty.
        differentiable: Whether gradients pass from x to b and A. A sparse x is differentiated exactly, with its support
            held fixed. For a shrunk x the learned prior, its Gaussian approximation and the noise level are held fixed.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Returns:
        A :class:`RecoveryResult`. Its ``expected_error`` estimates the relative error of x. If that is 1/3 or more,
        ``converged`` is false, and ``reason`` says what to try.

    Raises:
        ValueError: If the shapes do not match, A or b is not finite, or an option does not fit the problem.

    Warns:
        RecoveryWarning: Once, if any problem's answer is not to be trusted.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=10, noise=0.0, seed=0)
        >>> result = te.recover(A, b)
        >>> torch.allclose(result.x, x), result.kind
        (True, 'sparse')
        >>> te.recover(A, A @ torch.arange(1.0, 513, dtype=A.dtype) ** -1).kind
        'shrunk'
        >>> labels = torch.arange(512) // 8
        >>> x = (labels < 5) * torch.randn(512, dtype=A.dtype)  # 40 nonzeros: too many, were they not in groups
        >>> torch.allclose(te.recover(A, A @ x, groups=labels).x, x)
        True
    """
    check_choice("engine", engine, ENGINES)
    check_choice("kind", kind, KINDS)
    with plain_arithmetic():
        inputs = read_inputs(A, b, real=real or nonnegative)
        structure = read_structure(inputs, groups, joint, unpenalized)
        allowed = None if noise_norm is None else inputs.per_problem("noise_norm", noise_norm)
        search = Search(allowed is not None, nonnegative, kind == "sparse")
        with Progress(progress, "recover", "problems", len(inputs.b)):
            inputs, wrong = without_outliers(inputs, structure, engine) if outliers else (inputs, None)
            method = plan(search, structure, engine, inputs.A, len(inputs.b))
            found, weights = solve_measured(inputs, structure, method, allowed)
        result = report(inputs, found)
    assert found.alpha is not None and found.noise_std is not None and found.error is not None
    kinds = ["shrunk" if alpha else "sparse" for alpha in found.alpha[:, 0].tolist()]
    shape = result.lam.shape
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
