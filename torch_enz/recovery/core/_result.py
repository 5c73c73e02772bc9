"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor


class Status(IntEnum):
    CONVERGED = 0
    ZERO = 1
    BUDGET = 2
    UNCERTAIN = 3
    INFEASIBLE = 4
    STOPPED = 5
    NOT_FINITE = 6
    INCONSISTENT = 7
    WORSE_THAN_ZERO = 8
    STILL_OUTSIDE = 9


REASONS = {
    Status.CONVERGED: "converged",
    Status.ZERO: "b is zero or within noise_norm, so x is zero",
    Status.BUDGET: "the iteration budget max_iter ran out, and x is the best iterate: raise max_iter or tol",
    Status.UNCERTAIN: (
        "the expected error is {error:.0%} of the norm of x, so the fit is not to be trusted: try more measurements, "
        "fewer nearly equal columns, a basis in which x is sparser, such as wavelets, or nonnegative=True or "
        "recover's outliers=True where they hold; for an image, use restore"
    ),
    Status.INFEASIBLE: (
        "no x was found within noise_norm, so the fit is not to be trusted: raise noise_norm, or leave it out"
    ),
    Status.STILL_OUTSIDE: (
        "max_iter ran out before x came within noise_norm: raise noise_norm if b is noisy, and otherwise max_iter"
    ),
    Status.STOPPED: "stopped by the callback",
    Status.NOT_FINITE: "the iteration gave NaN or inf, and x is the best finite iterate: check what A returns",
    Status.INCONSISTENT: (
        "A itself gives another Ax than the solver worked with, so the fit is not to be trusted: check that A is "
        "linear and gives the same result on each call, and that its adjoint is exact"
    ),
    Status.WORSE_THAN_ZERO: (
        "x fits b worse than x = 0 does, so it is not to be trusted: try another x0, penalty or lam"
    ),
}


class Step(NamedTuple):
    """One check of one problem."""

    problem: int
    iteration: int
    objective: float
    residual_norm: float
    enz: float
    change: float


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
        x: The answer, of shape (n,) or (B, n); (n, B) for a b of shape (m, B).
        converged: Boolean, () or (B,). False also when the answer is not to be trusted.
        reason: Why the solver stopped: a string, or a list of B.
        iterations: The number of steps taken, () or (B,).
        lam: The λ of ½‖Ax − b‖² + λ·penalty that was given or chosen, () or (B,). From :func:`recover`, it is the
            square of ``noise_std``.
        residual_norm: ‖Ax − b‖₂ without masked entries and outliers, () or (B,).
        history: From a :class:`Solver`, a named tuple for each check of each problem, problem by problem. Its fields
            are ``problem``, the place in the batch; ``iteration``; ``objective``; ``residual_norm``; the ``enz`` of x;
            and ``change``, the relative change of x in the last step. :class:`ENZRecovery` checks after each outer
            step, and adds ``scale`` and ``eps``, its C and ε in its own units, and ``inner_iterations``.
        kind: From :func:`recover`, ``"sparse"`` or ``"shrunk"``: a string, or a list of B.
        alpha: From :func:`recover`, the Rényi order of a shrunk x's prior, and 0 for a sparse x. () or (B,). With
            ``groups`` or ``joint`` a shrunk x has 2, since the entries of a group are Gaussian.
        outliers: With ``outliers=True``, which entries of b were left out as gross errors, in the shape of b.
        noise_std: From :func:`recover`, and from :class:`ENZRecovery` without a λ, the estimated
            standard deviation of the noise in an entry of b, () or (B,).
        expected_error: From the same two, an estimate of ‖x − the true x‖₂ / ‖the true x‖₂ between 0 and 1, () or
            (B,). From 1/3 on, ``converged`` is false. With ``joint``, all the problems get the error of x as a whole.

    Example:
        >>> result = te.recover(torch.eye(4), torch.tensor([3.0, 0.0, 0.0, 0.0]))
        >>> result.x, result.reason
        (tensor([3., 0., 0., 0.]), 'converged')
    """

    x: Tensor
    converged: Tensor
    reason: str | list[str]
    iterations: Tensor
    lam: Tensor
    residual_norm: Tensor
    history: tuple[Step | OuterStep, ...] = ()
    kind: str | list[str] | None = None
    alpha: Tensor | None = None
    outliers: Tensor | None = None
    noise_std: Tensor | None = None
    expected_error: Tensor | None = None


class Solution(NamedTuple):
    """A solver's findings in the units of its :class:`Problem`: z is (B, n) and the others (B, 1)."""

    z: Tensor
    status: Tensor
    iterations: Tensor
    lam: Tensor
    history: tuple[Tensor, ...] = ()  # tables in the caller's units, with a row for each record
    alpha: Tensor | None = None
    ridge: Tensor | None = None  # (B, n), in the caller's units: the weights of the ridge that gives a shrunk x
    noise_std: Tensor | None = None
    error: Tensor | None = None  # the expected one, over ‖x‖
    prediction_std: Tensor | None = None  # of a new measurement around Az

    @classmethod
    def zeros(cls, b: Tensor, n: int, status: Status) -> "Solution":
        """Findings to fill in, for right-hand sides b (B, m)."""
        z = b.new_zeros(len(b), n)
        counts = b.new_zeros(len(b), 1, dtype=torch.int64)
        lam, alpha, noise_std, error, prediction_std = (b.real.new_zeros(len(b), 1) for _ in range(5))
        return cls(
            z, counts + status, counts, lam, (), alpha, torch.zeros_like(z.real), noise_std, error, prediction_std
        )

    def rescaled(self, unit: Tensor, size: Tensor) -> "Solution":
        """For an x that is ``unit`` times z, and a b that is ``size`` times as large."""
        noise, prediction = (None if part is None else part * size for part in (self.noise_std, self.prediction_std))
        return self._replace(z=self.z * unit, lam=self.lam * size * size, noise_std=noise, prediction_std=prediction)

    def select(self, rows: Tensor) -> "Solution":
        return Solution._make(part[rows] if isinstance(part, Tensor) else part for part in self)

    def put(self, rows: Tensor, part: "Solution") -> None:
        """Overwrite the findings for some problems."""
        for whole, new in zip(self, part):
            if isinstance(whole, Tensor) and isinstance(new, Tensor):
                whole[rows] = new.to(whole.dtype)
