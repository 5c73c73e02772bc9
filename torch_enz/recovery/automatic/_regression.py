"""A regression is judged by its predictions, and chooses between a sparse fit and an average of ridges.

The sparse fit keeps its exact zeros where the ridges agree with it, or where it predicts decisively better. With groups
it also does where the posterior, which knows them, has already chosen it.

Its warnings say what the user should act on. That leaves out uncertain coefficients, which most tables have.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner, norm
from ...operators._matrices import Dense
from ..core._inputs import Inputs
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import Solution, Status
from ._prepare import cheap, either, plan, solve_measured
from ._ridge_average import FOLDS, reweighted_ridges, split
from ._search import GAUSSIAN, Search
from ._structure import Structure

_LARGEST_SIDE = 2000  # of the matrices to diagonalise, which then take about half a minute in all
_AGREEMENT = 0.1  # the distance between the two, over the norm of the sparse fit
_DECISIVE = 2.0  # a ratio of prediction errors; it is squared for an ambiguous fit, whose own estimate is hopeful

_CHANCE = 7.0  # the fall of m·log(prediction error) that picking the best model seldom reaches on pure noise
_UNRELIABLE = 0.5**0.5  # the relative error at which a selection's expected error equals its own coefficients
_INFLATING = 1 / 3  # the r at which (1 + r) / (1 − r) doubles the variance of a coefficient
_PER_FEATURE = 5  # independent samples, from which chance adds under a fifth to the error of a prediction
_STANDARD_ERRORS = 3.0  # by which the autocorrelation must exceed zero

_MESSAGES = (
    "No coefficients were found whose residuals are within noise_norm: raise noise_norm or leave it out.",
    "The model predicts y no better than a constant does, so its coefficients are not to be trusted: add samples or "
    "more informative features, or set outliers=True if y has gross errors.",
    "The selected features are not to be trusted, since others would explain y about as well: add samples, put alike "
    "features in groups, or use kind='auto' if you only need predictions.",
    "The residuals of neighbouring samples are correlated, as in a time series, so features may be in the model by "
    "chance: add lagged values of y or a trend as features, or fit the differences of X and y.",
)


def regress(inputs: Inputs, structure: Structure, search: Search, allowed: Tensor | None) -> Solution:
    """For standardised columns. The ridges know no constraints, so those get the methods of `recover`."""
    (m, n), batch = inputs.A.shape, len(inputs.b)
    weights = torch.ones_like(inputs.b) if inputs.weights is None else inputs.weights
    free = inputs.b.new_zeros(n, dtype=torch.bool)
    if structure.unpenalized is not None:
        free[structure.unpenalized] = True
    spare = int(weights.count_nonzero(1).min() - free.sum())
    suitable = isinstance(inputs.A, Dense) and min(m, n) <= _LARGEST_SIDE and spare >= 2 * FOLDS and not free.all()
    method = plan(search, structure, "auto", inputs.A, batch)
    constrained = search.bounded or search.nonnegative or search.only_sparse
    if constrained or not suitable or (structure.joint and not (weights == weights[:1]).all()):
        return solve_measured(inputs, structure, method, allowed)[0]

    if structure.labels is None:
        method = either(partial(_clear_fit, search), cheap(m, n, 1))
    found = solve_measured(inputs, structure, method, None)[0]
    assert found.alpha is not None and found.prediction_std is not None
    matrix = inputs.A.form_matrix(inputs.b)
    labels = torch.arange(int((~free).sum()), device=free.device) if structure.labels is None else structure.labels
    inexact = (found.prediction_std > attainable(0, matrix) * norm(inputs.b)).nonzero()[:, :1]
    for targets in inexact.T if structure.joint and len(inexact) else inexact:
        rows = weights[targets[0]].nonzero()[:, 0]
        roots = weights[targets[0], rows]
        A, sparse = matrix[rows] * roots[:, None], found.select(targets)
        x, error = _shrunk(A, inputs.b[targets][:, rows] * roots, free, labels)
        if not _stands(A, sparse, x, error, free, grouped=structure.labels is not None):
            found.z[targets], found.prediction_std[targets], found.alpha[targets] = x, error, GAUSSIAN
    return found


def _clear_fit(search: Search, problem: Problem, bound: Tensor) -> Solution:
    """The sparse fit, trusted if it is clear. The order of the features means nothing, so a pattern is no ambiguity."""
    fit = search.sparse_fit(problem, bound)
    found = search.answer(problem, bound, fit.estimate, fit.iterations)
    return found._replace(status=found.status.masked_fill(~fit.clear, Status.UNCERTAIN))


def _stands(A: Tensor, sparse: Solution, x: Tensor, error: Tensor, free: Tensor, *, grouped: bool) -> bool:
    """Whether the ``sparse`` findings stand against the ridges' x and their held-out ``error``."""
    assert sparse.alpha is not None and sparse.prediction_std is not None
    clear = bool(((sparse.status == Status.CONVERGED) & (sparse.alpha == 0)).all())
    better = (error / floored(sparse.prediction_std)).square().mean() > (_DECISIVE if clear else _DECISIVE**2)
    # Noise gives a fit one σ² for each coefficient, and 2·log n more for a feature that is picked by chance.
    by_chance = sparse.z.count_nonzero(1)[:, None] + 2 * math.log(len(free))
    alike = norm((x - sparse.z)[:, ~free]) < _AGREEMENT * norm(sparse.z[:, ~free])
    alike &= energy((x - sparse.z) @ A.T / floored(sparse.prediction_std)) < by_chance
    return bool(better or alike.all()) or (clear and grouped)


def _shrunk(matrix: Tensor, b: Tensor, free: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """x (B, n), and the standard deviation of its held-out residuals (B, 1)."""
    size, x = norm(b), b.new_zeros(len(b), len(free))
    folds = split(matrix[:, free], matrix[:, ~free], b / size)
    x[:, ~free], error = reweighted_ridges(folds, labels)
    x[:, free] = folds.whole.unpenalized(x[:, ~free])
    return x * size, error.sqrt() * size


def complaints(inputs: Inputs, found: Solution, selecting: bool) -> list[list[str]]:
    """The messages for each target. The targets are centred if there is an intercept."""
    assert inputs.weights is not None and found.prediction_std is not None and found.error is not None
    m, b = inputs.weights.count_nonzero(1)[:, None], inputs.b * inputs.weights
    size, residuals = floored(norm(b)), b - inputs.A(found.z) * inputs.weights
    varying, inexact = found.status != Status.ZERO, norm(residuals) > math.sqrt(torch.finfo(torch.float32).eps) * size
    useless = varying & inexact & (-m * (m * (found.prediction_std / size).square()).log() < _CHANCE)
    unreliable = (found.error > _UNRELIABLE) & ~useless & selecting
    # Correlated noise misleads only through features that are correlated too. A selection finds such features.
    serial = _autocorrelation(residuals / size)
    inflating = serial if selecting else serial * _autocorrelation((b - residuals) / size)
    independent = m * (1 - inflating) / (1 + inflating)
    scarce = (independent < _PER_FEATURE * found.z.count_nonzero(1)[:, None]) | selecting
    misled = inexact & (inflating > _INFLATING) & scarce & (serial * m.sqrt() > _STANDARD_ERRORS)
    flags = torch.cat([found.status == Status.INFEASIBLE, useless, unreliable, misled], 1).tolist()
    return [[message for message, flag in zip(_MESSAGES, own) if flag] for own in flags]


def _autocorrelation(values: Tensor) -> Tensor:
    """At lag 1."""
    return inner(values[:, 1:], values[:, :-1]) / floored(energy(values))
