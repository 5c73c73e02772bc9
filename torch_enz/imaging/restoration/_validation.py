"""What held-out measurements tell about an estimator that is run twice: on all measurements, and without them.

Let r be a held-out measurement's residual in the first run, and e its error in the second. Then r = (1 − h)·e, where
the leverage h is the estimator's degrees of freedom for each measurement (Allen, Technometrics, 1974). That gives

    the noise's variance            σ² = mean(r²) / (1 − h)          (Wahba, J. Royal Statistical Society B, 1983)
    Stein's unbiased risk estimate  SURE = mean(r²) + 2hσ² − σ²      (Stein, Annals of Statistics, 1981)

Both look at Ax alone, where fitting the noise costs less than it does in x. So both count h more than once, as is usual
in cross-validation (Cummins, Filloon and Nychka, J. American Statistical Association, 2001).
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

from torch import Tensor

from ...measures._magnitudes import floored, inner
from ...operators._base import seeded_normal
from ...operators._finite_difference import FiniteDifference
from ._problem import Problem, per_image

_HELD_OUT = 1.28  # a normal draw is above this one time in ten
# The power of 1 − h in σ². At 1, σ can sink to 0 where A leaves no measurement to spare. At 2 it would be the error of
# cross-validation, which includes what the prior cannot predict.
_CAUTION = 1.45
_INFLATION = 2.0  # of h in the risk
# A fit is clearly better if its score on held-out measurements is below this fraction of the other's. Any value from
# 0.7 to 0.8 does about as well. A larger one lets the piecewise constant prior flatten more small, smooth spots.
_CLEARLY_BETTER = 0.75


class Fit(NamedTuple):
    """The two runs' images, (B, C, H, W)."""

    whole: Tensor
    partial: Tensor

    def where(self, chosen: Tensor, other: "Fit") -> "Fit":
        """These images where ``chosen``, (B, 1), and the others elsewhere."""
        return Fit(*(ours.where(per_image(chosen), theirs) for ours, theirs in zip(self, other)))


class Validation:
    """The problem with and without its held-out measurements. Its statistics have shape (B, 1)."""

    def __init__(self, problem: Problem) -> None:
        parts = problem.measurements.parts  # the real and imaginary parts of a measurement go together
        draws = seeded_normal((problem.y.shape[1] // parts,), problem.y, seed=2).repeat_interleave(parts)
        self.whole = problem
        self.held_out = problem.active & (draws > _HELD_OUT)
        self.partial = problem.without(self.held_out)

    def __iter__(self) -> Iterator[Problem]:
        return iter((self.whole, self.partial))

    def errors(self, image: Tensor) -> Tensor:
        """(B, M), with 0 in the rows that are not held out."""
        return self.whole.residual(image) * self.held_out

    def predicts_clearly_better(self, first: Fit, second: Fit) -> Tensor:
        """Whether the first fit predicts the held-out measurements clearly better than the second.

        A fit's errors e on them are scored by ‖∇Aᵀe‖². Behind a blur, that is about a multiple of ‖e‖². In k-space it
        weighs each measurement by its squared frequency, without which a few at the centre would decide alone.
        """
        gradient = FiniteDifference("neumann")
        ours, theirs = (gradient(self.whole.adjoint(self.errors(fit.partial))).flatten(1) for fit in (first, second))
        return inner(ours, ours) < _CLEARLY_BETTER * inner(theirs, theirs)

    def noise_level(self, fit: Fit) -> Tensor:
        return self.whole.misfit(fit.whole) / (1 - self.leverage(fit)) ** (_CAUTION / 2)

    def risk(self, fit: Fit, sigma: Tensor) -> Tensor:
        return self.whole.misfit(fit.whole).square() + (2 * _INFLATION * self.leverage(fit) - 1) * sigma**2

    def best(self, fits: Iterable[Fit]) -> Fit:
        """For each image, the fit that best predicts the held-out measurements."""

        def better(first: Fit, second: Fit) -> Fit:
            ours, theirs = (self.errors(fit.partial).square().sum(1, keepdim=True) for fit in (first, second))
            return second.where(theirs < ours, first)

        return reduce(better, fits)

    def blend(self, first: Fit, second: Fit) -> Fit:
        """The weighted mean of two fits that best predicts the held-out measurements (Breiman's stacking, 1996)."""
        errors = self.errors(first.partial)
        difference = errors - self.errors(second.partial)
        weight = inner(errors, difference) / floored(inner(difference, difference))
        return Fit(*(one.lerp(other, per_image(weight.clamp(0, 1))) for one, other in zip(first, second)))

    def leverage(self, fit: Fit) -> Tensor:
        residual, errors = map(self.errors, fit)
        squares = inner(residual, residual)
        return 1 - (squares / inner(residual, errors).maximum(squares)).nan_to_num(1).clamp_min(1e-6)
