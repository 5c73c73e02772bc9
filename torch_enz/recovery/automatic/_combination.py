"""The one rule for `recover`'s answer where the sparse fit is in doubt: a weighted geometric median.

    x = argmin Σ wₖ·‖x − xₖ‖,    wₖ = (the prediction error of xₖ)^(−8)

over the sparse fit, the posterior mean and the elastic net. An estimate that outweighs the other two is the answer;
otherwise those that agree outvote the third. Predictions cannot tell a spike from a narrow bump, so two factors break
such ties: one for the elastic net, which errs least when it is wrong, and one for a sparse fit that is sure of itself.

The median is a mean Σ sₖ·xₖ, found by Weiszfeld's iteration. Its expected squared error is Σ sₖ·(vₖ + ‖x − xₖ‖²), where
vₖ is the error that xₖ expects of itself. The sparse fit, with its exact zeros, stands if it has the larger share,
or if it is credible and its own term is below that mean.

Minsker, "Geometric median and robust estimation in Banach spaces", 2015.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ..core._problem import Problem
from ._estimate import Estimate
from ._sparse_error import SparseFit

_SHARPNESS = 8.0  # a tenth more prediction error halves a weight: about its standard error on a few hundred rows
_CONVEX_DISCOUNT = 0.75  # of the elastic net's prediction error, which its bias inflates and overfitting does not lower
_SURENESS = 0.3  # the sparse fit's weight is divided by its expected relative error to this power
_STEPS = 20


def combine(
    problem: Problem, fit: SparseFit, shrunk: Estimate, convex: Estimate, admissible: Tensor
) -> tuple[Estimate, Tensor]:
    """The answer, and whether it is the sparse fit. That counts only where it is ``admissible`` (B, 1)."""
    sparse = fit.estimate
    # The elastic net knows no prior for the entries that A hardly sees, so the posterior may know its error better.
    convex = convex._replace(variance=convex.variance.fmin(shrunk.variance + problem.squared_norm(convex.z - shrunk.z)))
    z, variances, noises, predicted = (torch.stack(parts) for parts in zip(sparse, shrunk, convex))
    finite = (problem.squared_norm(z) + variances + noises + predicted).isfinite()
    z, variances, noises = (part.where(finite, 0) for part in (z, variances, noises))
    predicted[2] *= _CONVEX_DISCOUNT
    scores = -_SHARPNESS * floored(predicted).log()
    scores[0] -= _SURENESS * floored(sparse.relative_error(problem)).log()
    finite[0] &= admissible
    shares = weights = scores.where(finite, torch.finfo(scores.dtype).min).softmax(0)
    for _ in range(_STEPS):
        shares = weights * floored(problem.squared_norm(z - (shares * z).sum(0))).rsqrt()
        shares = shares / shares.sum(0)

    def errors_of(answer: Tensor) -> Tensor:
        return variances + problem.squared_norm(z - answer)

    median = (shares * z).sum(0)
    errors = errors_of(median)
    stands = (((errors[0] < (shares * errors).sum(0)) & fit.credible) | (2 * shares[0] > 1)) & admissible
    answer, noise = sparse.z.where(stands, median), sparse.noise.where(stands, (shares * noises).sum(0))
    return Estimate(answer, (shares * errors_of(answer)).sum(0), noise, predicted.amin(0)), stands
