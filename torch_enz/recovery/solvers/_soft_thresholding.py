"""The classic soft-thresholding methods. `_reweighted_shrinkage.py` has their step."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._utils._checks import check_number
from ...measures._magnitudes import peak
from ...operators._base import Operator
from ...penalties._base import Penalty
from ...penalties._classic import L1Penalty, LogSumPenalty
from ..core._implicit import Optimality
from ..core._inputs import Inputs
from ..core._result import Solution
from ._base import Callback, with_shared_options
from ._reweighted_shrinkage import SoftThresholding
from ._scaled_problem import ScaledProblem

_LOG_SCALE = 0.1  # IRL1's C, in the largest single coefficient: entries far above it are barely shrunk


@with_shared_options
class FISTA(SoftThresholding):
    """The Lasso, ½‖Ax − b‖² + λ‖x‖₁, by accelerated soft thresholding with restarts.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem. scikit-learn's
            ``alpha`` is λ / m.
        penalty: Another :class:`Penalty` in place of the ℓ1 norm. The thresholds are then its slopes, and start high
            as in :class:`~torch_enz.ReweightedShrinkage`.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.FISTA(lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    _steps_per_weighting = 20

    def __init__(
        self,
        lam: Any,
        *,
        penalty: Penalty | None = None,
        max_iter: int = 20_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 20,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            lam,
            penalty=L1Penalty() if penalty is None else penalty,
            max_iter=max_iter,
            tol=tol,
            nonnegative=nonnegative,
            real=real,
            differentiable=differentiable,
            callback=callback,
            history=history,
            check_every=check_every,
            progress=progress,
        )


@with_shared_options
class ISTA(SoftThresholding):
    """The Lasso, ½‖Ax − b‖² + λ‖x‖₁, by soft thresholding without momentum, so that the objective never rises.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        penalty: Another :class:`Penalty` in place of the ℓ1 norm. The thresholds are then its slopes, and start high
            as in :class:`~torch_enz.ReweightedShrinkage`.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.ISTA(lam=1.0)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    _momentum = False
    _steps_per_weighting = 20

    def __init__(
        self,
        lam: Any,
        *,
        penalty: Penalty | None = None,
        max_iter: int = 20_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 20,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            lam,
            penalty=L1Penalty() if penalty is None else penalty,
            max_iter=max_iter,
            tol=tol,
            nonnegative=nonnegative,
            real=real,
            differentiable=differentiable,
            callback=callback,
            history=history,
            check_every=check_every,
            progress=progress,
        )


@with_shared_options
class IRL1(SoftThresholding):
    """Minimises ½‖Ax − b‖² + λ·Σ C·ln(1 + |xᵢ| / C) by weighted Lassos, reweighted every 100 steps.

    The factor C gives λ the Lasso's units, and makes the first round from zero the Lasso.

    Args:
        lam: The weight λ ≥ 0, in the units of A and b as given: a number, or one for each problem.
        scale: The scale C, in the units of x. By default it is a tenth of the largest coefficient that fits b with a
            single column.
        penalty: Another :class:`Penalty`, for the objective ½‖Ax − b‖² + λ·penalty(x). The weights then start high, as
            in :class:`~torch_enz.ReweightedShrinkage`.
        tol: The norm of the proximal gradient at which to stop, for unit columns and ‖b‖ = 1.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.baselines.IRL1(lam=1.0, scale=0.1)(torch.eye(2), torch.tensor([3.0, 0.5])).x
        tensor([2.9674, 0.0000])
    """

    _steps_per_weighting = 100
    _own_penalty = False

    def __init__(
        self,
        lam: Any,
        *,
        scale: float | None = None,
        penalty: Penalty | None = None,
        max_iter: int = 20_000,
        tol: float = 1e-7,
        nonnegative: bool = False,
        real: bool = False,
        differentiable: bool = False,
        callback: Callback | None = None,
        history: bool = True,
        check_every: int = 20,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            lam,
            penalty=LogSumPenalty() if penalty is None else penalty,
            max_iter=max_iter,
            tol=tol,
            nonnegative=nonnegative,
            real=real,
            differentiable=differentiable,
            callback=callback,
            history=history,
            check_every=check_every,
            progress=progress,
        )
        if scale is not None and penalty is not None:
            raise ValueError("scale belongs to the default penalty: give your own penalty its scale instead")
        self.scale = None if scale is None else check_number("scale", scale, positive=True)
        self._own_penalty = penalty is not None

    def _continues(self) -> bool:
        return self._own_penalty

    def _solve(self, problem: ScaledProblem, x: Tensor) -> Solution:
        if not self._own_penalty:
            scale = self._scale(problem.A.adjoint(problem.b) * problem.unit)
            problem = problem._with(penalty_unit=problem.unit / scale, lam=problem._lam * scale)
        return super()._solve(problem, x)

    def _optimality(self, inputs: Inputs, x: Tensor, lam: Tensor | None) -> Optimality:
        def rescaling(A: Operator, b: Tensor) -> tuple[Tensor, Tensor]:
            norms = A.compute_column_norms(b)
            scale = self._scale(A.adjoint(b) / norms.where(norms > 0, 1).square())
            return scale.expand(x.shape), scale

        return replace(super()._optimality(inputs, x, lam), rescaling=None if self._own_penalty else rescaling)

    def _scale(self, coefficients: Tensor) -> Tensor:
        """C, from the coefficients that fit b with each column alone."""
        largest = peak(coefficients.abs(), (-1,))
        return torch.full_like(largest, self.scale) if self.scale else (_LOG_SCALE * largest).where(largest > 0, 1)
