"""What a solver's step is given."""

import copy
from typing import Any

import torch
from torch import Tensor

from ...measures._evaluation import Vector
from ...measures._magnitudes import energy, floored
from ...operators._base import Operator
from ...penalties._base import Penalty
from ...penalties._separable import SeparablePenalty
from ..core._inputs import Inputs
from ..core._problem import Problem
from ..core._proximal import shrink


class ScaledProblem:
    """The B problems that a :class:`Solver` is still working on, in units where b and each column of A have norm 1.

    The caller's answer is ``x * problem.unit``. The objective is the caller's divided by ``problem.size ** 2``:

        ½‖Ax − b‖² + (λ / size²) · penalty(x · unit)

    So take thresholds from :meth:`slope` or :meth:`prox`, which know these units, and not from the solver's ``lam``.
    Every x has the shape (B, n). A solver makes these objects, and a caller does not.

    Example:
        >>> class CoordinateSteps(te.Solver):  # exact where the columns are orthogonal
        ...     def step(self, problem, x):
        ...         return problem.prox(x + problem.correlation(x), 1.0)
        >>> CoordinateSteps(lam=2.0)(2 * torch.eye(2), torch.tensor([7.0, 0.5])).x.round(decimals=4)
        tensor([3., 0.])
    """

    _inputs: Inputs
    _data: Problem
    _places: Tensor  # (B,), in the caller's batch
    _penalty: Penalty
    _lam: Tensor  # (B, 1)
    _penalty_unit: Tensor  # (B, n): the penalty is that of x times this
    _nonnegative: bool

    @property
    def A(self) -> Operator:
        """The scaled map. A tall matrix is replaced by a square one with the same minimisers if the solver forms it."""
        return self._data.A

    @property
    def b(self) -> Tensor:
        """The scaled measurements, of shape (B, m)."""
        return self._data.b

    @property
    def unit(self) -> Tensor:
        """The size of each unknown in the caller's units, of shape (B, n). It is 0 for a zero column."""
        return self._data.unit

    @property
    def size(self) -> Tensor:
        """The caller's ‖b‖, of shape (B, 1)."""
        return self._data.size

    @property
    def nonnegative(self) -> bool:
        """Whether x must be ≥ 0. :meth:`shrink` and :meth:`prox` see to that."""
        return self._nonnegative

    def correlation(self, x: Tensor) -> Tensor:
        """Compute Aᴴ(b − Ax), the direction of steepest descent of the misfit.

        Args:
            x: The unknowns.

        Returns:
            A tensor of shape (B, n).
        """
        return self._data.correlation(x)

    def objective(self, x: Tensor) -> Tensor:
        """Evaluate the misfit plus the penalty term.

        Args:
            x: The unknowns.

        Returns:
            A real tensor of shape (B, 1).
        """
        cost = self._penalty._value_and_slope(x * self._penalty_unit)[0]
        return (energy(self.A(x) - self.b) + self._data.leftover) / 2 + self._lam * cost

    def slope(self, x: Tensor) -> Tensor:
        """Differentiate the penalty term in each |xᵢ|. These are the thresholds of a reweighted Lasso.

        Args:
            x: The unknowns, or their smoothed magnitudes.

        Returns:
            A real tensor of shape (B, n).
        """
        return self._penalty._value_and_slope(x * self._penalty_unit)[1].mul_(self._lam * self._penalty_unit)

    def shrink(self, v: Tensor, thresholds: Tensor) -> Tensor:
        """Apply the soft threshold, sign(v) · max(|v| − thresholds, 0).

        Args:
            v: A tensor of shape (B, n).
            thresholds: A real tensor that broadcasts against ``v``.

        Returns:
            A tensor in the shape of ``v``.
        """
        return shrink(v, thresholds, self.nonnegative)

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        """Find the x that minimises ½‖x − v‖² + step · (the penalty term).

        Args:
            v: A tensor of shape (B, n).
            step: A number, or a real tensor that broadcasts against ``v``.

        Returns:
            A tensor in the shape of ``v``.

        Raises:
            TypeError: If the penalty is not a :class:`SeparablePenalty`.
        """
        if not isinstance(self._penalty, SeparablePenalty):
            raise TypeError(f"prox needs a SeparablePenalty, got {self._penalty!r}: use slope and shrink instead")
        v = v.clamp_min(0) if self.nonnegative else v
        gain = self._penalty_unit / self._penalty._unit(Vector([[v * self._penalty_unit]], (-1,)))
        return v * self._penalty._shrinkage(v.abs() * gain, step * self._lam * gain * gain)

    def per_problem(self, name: str, value: Any) -> Tensor:
        """Pick from a setting of the solver the values that belong to these problems. Call it in ``start``.

        Args:
            name: The setting's name, for an error message.
            value: A number ≥ 0, or one for each problem of the caller's batch.

        Returns:
            A real tensor of shape (B, 1), still in the caller's units.

        Raises:
            ValueError: If a value is negative or not finite, or their number is not that of the problems.
        """
        return self._inputs.per_problem(name, value)[self._places].to(self.size.dtype)

    def _with(self, **changes: Any) -> "ScaledProblem":
        changed = copy.copy(self)
        vars(changed).update({f"_{name}": value for name, value in changes.items()})
        return changed

    def _select(self, index: Tensor) -> "ScaledProblem":
        parts = {name: getattr(self, f"_{name}")[index] for name in ("places", "lam", "penalty_unit")}
        return self._with(data=self._data.select(index), **parts)

    def _scaled(self, x: Tensor) -> Tensor:
        """A starting point of the caller's, in these units."""
        x = torch.where(self.unit > 0, x[self._places] / floored(self.unit), 0).to(self.b.dtype)
        return x.clamp_min(0) if self.nonnegative else x
