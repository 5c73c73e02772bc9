"""The choice among a sparse fit and two posterior means, by the error in predicting a new measurement.

    prediction error = σ²·m / f,    σ² = ‖Az − b‖² / f,    f = m − the degrees of freedom

That is generalised cross-validation, and its logarithm has the standard error √(2 / f). Predictions cannot tell a spike
from a narrow bump, and a spike in the wrong place costs more than a bump does. So an estimate of greater norm must
predict better, by up to two standard errors. For the same reason, the error that an answer expects covers its distance
to any rival that predicts about as well.

Craven and Wahba, "Smoothing noisy data with spline functions", 1979; Breiman, Friedman, Olshen and Stone,
"Classification and regression trees", 1984, for the choice within standard errors.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import floored
from ..core._problem import Problem
from ..core.fits._description_length import count_of
from ..core.fits._estimate import UNTRUSTED, Estimate

_STANDARD_ERRORS = 2.0
_TIE = 4.0  # in m·log(prediction error): a mean is not charged for the few parameters that its prior learns


class Rivals:
    """``means`` has the two of each problem along a first axis. ``preferred`` (B, 1) says which of them wins."""

    def __init__(self, problem: Problem, sparse: Estimate, means: Estimate) -> None:
        self.problem = problem
        self.sparse = sparse
        self.all = Estimate._make(torch.cat([own[None], both]) for own, both in zip(sparse, means))
        norms = problem.squared_norm(means.z)
        predicted = means.prediction_error.where((norms + means.variance + means.noise).isfinite(), torch.inf)
        standard_errors = (2 * predicted / (problem.rows * means.noise)).sqrt().nan_to_num()
        self.least = predicted.amin(0)
        self.limit = (predicted * (1 + _STANDARD_ERRORS * standard_errors)).amin(0)  # of those that predict alike
        self.preferred = norms.where((predicted <= self.limit) & predicted.isfinite(), torch.inf).argmin(0)
        self.standard_error = standard_errors.gather(0, self.preferred[None])[0]

    def doubted(self, estimate: Estimate) -> Estimate:
        """With the variance that it has if a rival is right, discounted by how far behind that one predicts."""
        rivals = self.all
        behind = (
            rivals.prediction_error / self.least.minimum(self.sparse.prediction_error)
        ).log() / self.standard_error
        doubts = (-behind.square() / 2).exp() * (rivals.variance + self.problem.squared_norm(rivals.z - estimate.z))
        return estimate._replace(variance=doubts.nan_to_num().amax(0).maximum(estimate.variance))

    def sparse_fit_stands(self, mean: Estimate, clear: Tensor) -> Tensor:
        """Against the preferred ``mean``. ``clear`` says that the fit by itself leaves little to gain."""
        problem = self.problem
        sparse = self.sparse
        excess = (1 - problem.squared_norm(mean.z) / floored(problem.squared_norm(sparse.z))).clamp_min(0)
        margin = _STANDARD_ERRORS * self.standard_error * excess.square() - _TIE / problem.rows
        predicts = (self.least / sparse.prediction_error).log() > margin

        # A trusted fit also beats a mean that fits b worse with more degrees of freedom, or that only repeats it.
        trusted = self.doubted(sparse).relative_error(problem) < UNTRUSTED
        sparser = sparse.noise / sparse.prediction_error > mean.noise / mean.prediction_error  # each is f / m
        fits = sparser & (problem.squared_residual(sparse.z) < problem.squared_residual(mean.z))
        close = problem.squared_norm(sparse.z - mean.z) < sparse.variance + mean.variance
        repeated = clear & close & (sparse.prediction_error < self.limit)

        # A fit that keeps most columns is no evidence that x is sparse.
        admissible = sparse.prediction_error.isfinite() & (2 * count_of(sparse.z) <= sparse.z.shape[1])
        return (admissible & (predicts | (trusted & (fits | repeated)))) | self.least.isinf()
