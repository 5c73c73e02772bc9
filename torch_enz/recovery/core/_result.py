"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor


class RecoveryWarning(UserWarning):
    """Issued once by a call in which some problem did not converge, or had no sparse answer."""


class Status(IntEnum):
    CONVERGED = 0
    ZERO = 1
    BUDGET = 2
    NOT_SPARSE = 3
    INFEASIBLE = 4
    STOPPED = 5
    NOT_FINITE = 6


REASONS = {
    Status.CONVERGED: "converged",
    Status.ZERO: "b is zero or within noise_norm, so x is zero",
    Status.BUDGET: "the iteration budget max_iter ran out; x is the best iterate",
    Status.NOT_SPARSE: "no sparse x explains b, so the fit is not to be trusted",
    Status.INFEASIBLE: "no x was found within noise_norm, so the fit is not to be trusted",
    Status.STOPPED: "stopped by the callback",
    Status.NOT_FINITE: "the iteration gave NaN or inf; x is the best finite iterate",
}


class OuterStep(NamedTuple):
    """One pass of :class:`ENZRecovery`'s outer loop. ``scale`` and ``eps`` are in the solver's own units."""

    problem: int
    iteration: int
    objective: float
    residual_norm: float
    enz: float
    change: float
    scale: float
    eps: float
    inner_iterations: int


@dataclass(frozen=True)
class RecoveryResult:
    """The answer to one problem, or to B of them, in the caller's units.

    Attributes:
        x: (n,) or (B, n).
        converged: Boolean, () or (B,). False also when the data hold no sparse answer.
        reason: Why the solver stopped: a string, or a list of B.
        iterations: () or (B,).
        lam: The λ of ½‖Ax − b‖² + λ·penalty that was given or chosen, () or (B,).
        residual_norm: ‖Ax − b‖₂, () or (B,).
        history: For :class:`ENZRecovery`, a record of each outer step of each problem.
    """

    x: Tensor
    converged: Tensor
    reason: str | list[str]
    iterations: Tensor
    lam: Tensor
    residual_norm: Tensor
    history: tuple[OuterStep, ...] = ()


class Solution(NamedTuple):
    """A solver's findings in the units of its :class:`Problem`: z is (B, n) and the others (B, 1)."""

    z: Tensor
    status: Tensor
    iterations: Tensor
    lam: Tensor
    history: tuple[OuterStep, ...] = ()
