"""The classic soft-thresholding methods: `ReweightedShrinkage` with parts turned off."""

from typing import Any

from torch import Tensor

from ..._checks import check_number
from ...measures._magnitudes import floored, peak
from ...penalties._classic import L1Penalty, LogSumPenalty
from ..core._problem import Problem
from ..core._result import Solution
from ._reweighted_shrinkage import ReweightedShrinkage

_LOG_SCALE = 0.1  # IRL1's C, in the largest single coefficient: entries far above it are barely shrunk


class FISTA(ReweightedShrinkage):
    """The Lasso, ½‖Ax − b‖² + λ‖x‖₁, by accelerated soft thresholding with restarts.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem. scikit-learn's
            ``alpha`` is λ / m.
        max_iter: The most steps to take.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.
        nonnegative: Whether to keep x real and ≥ 0.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.FISTA(lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    _continuation = False
    _steps_per_weighting = 20

    def __init__(
        self,
        lam: Any,
        *,
        max_iter: int = 20_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(L1Penalty(), lam, max_iter=max_iter, tol=tol, nonnegative=nonnegative, progress=progress)


class ISTA(FISTA):
    """The Lasso, ½‖Ax − b‖² + λ‖x‖₁, by soft thresholding without momentum, so that the objective never rises.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        max_iter: The most steps to take.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.
        nonnegative: Whether to keep x real and ≥ 0.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.ISTA(lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    _momentum = False


class IRL1(FISTA):
    """Minimises ½‖Ax − b‖² + λ·Σ C·ln(1 + |xᵢ| / C) by weighted Lassos, reweighted every 100 steps.

    The factor C gives λ the Lasso's units, and makes the first round from zero the Lasso.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        scale: The scale C, in the units of x. By default it is a tenth of the largest coefficient that fits b with a
            single column.
        max_iter: The most steps to take.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.
        nonnegative: Whether to keep x real and ≥ 0.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.IRL1(lam=1.0, scale=0.1)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2.9674, 0.0000])
    """

    _steps_per_weighting = 100

    def __init__(
        self,
        lam: Any,
        *,
        scale: float | None = None,
        max_iter: int = 20_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(lam, max_iter=max_iter, tol=tol, nonnegative=nonnegative, progress=progress)
        self.penalty = LogSumPenalty()
        self.scale = None if scale is None else check_number("scale", scale, positive=True)

    def _solve(self, problem: Problem, lam: Tensor, z: Tensor, rows: Tensor) -> Solution:
        scale = self.scale or floored(_LOG_SCALE * peak(problem.A.adjoint(problem.b).abs() * problem.unit, (-1,)))
        return super()._solve(problem._replace(unit=problem.unit / scale), lam * scale, z, rows)
