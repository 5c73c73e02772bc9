"""The one rule for `recover`'s answer where the sparse fit is ambiguous: a weighted geometric median.

    x = argmin Σ wₖ·√(‖x − xₖ‖² + vₖ/4),    wₖ = (the prediction error of xₖ)^(−8)

over the sparse fit, the posterior mean and the elastic net, where vₖ is the squared error that xₖ expects of itself.
An estimate that outweighs the others is nearly the answer, two that agree outvote the third, and those that differ by
less than their own errors are averaged. Predictions cannot tell a spike from a narrow bump, so two factors break such
ties: one for the elastic net, which errs least when it is wrong, and one for a sparse fit that is sure of itself.

The median is a mean Σ sₖ·xₖ, found by Weiszfeld's iteration. Its expected squared error is Σ sₖ·(vₖ + ‖x − xₖ‖²). The
sparse fit, with its exact zeros, stands if it can be trusted to be no worse, or if it is most of the median and lacks
no entries that shrinking would bring back.

Minsker, "Geometric median and robust estimation in Banach spaces", 2015.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ..core._problem import Problem
from ..core.fits._error import SparseFit
from ..core.fits._estimate import UNTRUSTED, Estimate

_SHARPNESS = 8.0  # a tenth more prediction error halves a weight: about its standard error on a few hundred rows
_CONVEX_DISCOUNT = 0.75  # of the elastic net's prediction error, which its bias inflates and overfitting does not lower
_SURENESS = 0.3  # the sparse fit's weight is divided by its expected relative error to this power
_STEPS = 20


def combine(
    problem: Problem, fit: SparseFit, shrunk: Estimate, convex: Estimate, admissible: Tensor
) -> tuple[Estimate, Tensor]:
    """The answer, and whether it is the sparse fit. That counts only where it is ``admissible`` (B, 1)."""
    sparse, credible = fit.estimate, fit.clear | fit.random
    # The elastic net knows no prior for the entries that A hardly sees, so the posterior may know its error better.
    convex = convex._replace(variance=convex.variance.fmin(shrunk.variance + problem.squared_norm(convex.z - shrunk.z)))
    z, variances, noises, predicted = (torch.stack(parts) for parts in zip(sparse, shrunk, convex))
    finite = (problem.squared_norm(z) + variances + noises + predicted).isfinite()
    z, variances, noises = (part.where(finite, 0) for part in (z, variances, noises))
    # Of a clear fit only the pattern was ambiguous, and the elastic net knows nothing of patterns.
    predicted[2] *= torch.where(fit.clear & admissible, 1, _CONVEX_DISCOUNT)
    scores = -_SHARPNESS * floored(predicted).log()
    scores[0] -= _SURENESS * floored(sparse.relative_error(problem)).log() * credible
    finite[0] &= admissible
    fractions = weights = scores.where(finite, torch.finfo(scores.dtype).min).softmax(0)
    for _ in range(_STEPS):
        fractions = weights * floored(problem.squared_norm(z - (fractions * z).sum(0)) + variances / 4).rsqrt()
        fractions = fractions / fractions.sum(0)

    median = (fractions * z).sum(0)
    errors = variances + problem.squared_norm(z - median)
    mixed = Estimate(median, (fractions * errors).sum(0), (fractions * noises).sum(0), predicted.amin(0))
    no_worse = (errors[0] < mixed.variance) & (mixed.relative_error(problem) < UNTRUSTED) & credible
    stands = (no_worse | ((2 * fractions[0] > 1) & fit.complete)) & admissible
    return Estimate._make(own.where(stands, other) for own, other in zip(sparse, mixed)), stands
