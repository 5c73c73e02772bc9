"""A regression is judged by its predictions, and chooses between a sparse fit and an average of ridges.

The sparse fit keeps its exact zeros where the ridges agree with it, or where it predicts decisively better. With groups
it also does where the posterior, which knows them, has already chosen it.

Its warnings say what the user should act on. That leaves out uncertain coefficients, which most tables have.

The ridges run from the plain one to a sparse one, and are weighted by cross-validation.
Each round solves, for every λ of a grid, the ridge in which feature i has the prior variance γᵢ:

    x = ΓAᵀ·f(AΓAᵀ)·b,    f(w) = 1 / (w + λ)  or  w / (w² + λ²)

The second filter cuts more sharply, as a regression on principal components does. The first round has γ = 1. The next
takes γ ← Σ xᵢ² / Σ dᵢ over each group, at the best λ, where dᵢ is the fraction of xᵢ that the data decide. That moves
the penalty from the Rényi order 2 towards counting. Every fold learns its own γ, so the held-out errors are honest.

A candidate's weight is the chance that it has the lowest of those errors, under the Bayesian bootstrap of the rows.

The unpenalized columns N are projected out of each training set. The QR factor of its [N A b] holds all that a linear
fit needs: the top rows give the fit on N, and the rest is a problem without N that has no more rows than columns.

Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001; Yao, Vehtari, Simpson and Gelman, "Using
stacking to average Bayesian predictive distributions", 2018.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, inner, norm
from ...operators._base import seeded_normal
from ...operators._matrices import Dense
from ..core._inputs import Inputs
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import Solution, Status
from ..core._ridge import diagonalised
from ._prepare import cheap, either, plan, solve_measured
from ._search import GAUSSIAN, Search
from ._structure import Structure

FOLDS = 5
_ROUNDS = 4  # and one more for each factor of ten by which features outnumber samples; more gained nothing
_RIDGES = (-13.0, 1.0, 36)  # log₁₀ λ over the trace of AΓAᵀ: from where rounding begins to where nothing is fitted
_DRAWS, _BATCHES = 200, 64  # of the bootstrap, and of rows in a fold
_RELAXATION = 1.5  # each update of log γ goes this much further, which saves two rounds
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


class Fold(NamedTuple):
    A: Tensor  # (r, n), with r ≤ n + B
    b: Tensor  # (B, r)
    on_unpenalized: Tensor  # (p, n + B): the regression of [A b] on N
    test: Tensor  # the held-out rows of [A b], less what that regression predicts of them

    def held_out(self, x: Tensor) -> Tensor:
        """The residuals there of coefficients (..., B, n)."""
        n = self.A.shape[1]
        return self.test[:, n:].T - x @ self.test[:, :n].T

    def unpenalized(self, x: Tensor) -> Tensor:
        """The coefficients (B, p) of N that go with x (B, n)."""
        n = self.A.shape[1]
        return self.on_unpenalized[:, n:].T - x @ self.on_unpenalized[:, :n].T


class Split(NamedTuple):
    folds: list[Fold]
    whole: Fold


def split(N: Tensor, A: Tensor, b: Tensor) -> Split:
    """For N (m, p), A (m, n) and b (B, m).

    The rows are dealt out in the order of b. Every fold then spans its range, whatever the order of the table.
    """
    p = N.shape[1]
    n = A.shape[1]
    order = energy(A)[:, 0].float().argsort(stable=True)  # breaks ties in b; float32 hides a change of units
    table = torch.cat([N, A, b.T], 1)[order[b[0, order].argsort(stable=True)]]
    tests = [table[start::FOLDS] for start in range(FOLDS)]
    factors = [_triangle(test) if len(test) > table.shape[1] else test for test in tests]

    def fold(training: list[Tensor], test: Tensor) -> Fold:
        factor = _triangle(torch.cat(training))
        regression = torch.linalg.pinv(factor[:p, :p]) @ factor[:p, p:]
        return Fold(factor[p:, p : p + n], factor[p:, p + n :].T, regression, test[:, p:] - test[:, :p] @ regression)

    return Split([fold(factors[:i] + factors[i + 1 :], test) for i, test in enumerate(tests)], fold(factors, table[:0]))


def _triangle(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows, mode="r")[1]


class Averaged(NamedTuple):
    x: Tensor  # (B, n)
    prediction_error: Tensor  # (B, 1): the mean square of the held-out residuals


class _Ridges:
    """All the ridges of one fold under one γ, from one eigendecomposition."""

    def __init__(self, fold: Fold, variances: Tensor, lams: Tensor) -> None:
        trace = (fold.A.square().sum(0) @ variances).clamp_min(torch.finfo(variances.dtype).eps ** 2)
        powers, directions, self.rotated = diagonalised(fold.A, variances / trace)
        lams = lams[:, None]
        self.variances = variances
        self.filters = torch.cat([1 / (powers + lams), powers / (powers.square() + lams.square())]) / trace
        self.gradients = (self.filters[:, None] * (fold.b @ directions)) @ self.rotated  # x / γ, (candidates, B, n)

    def next_variances(self, best: Tensor, labels: Tensor) -> Tensor:
        """With the largest at 1. Both sums are taken without their factor γ, which may be tiny."""
        squares = torch.bincount(labels, self.gradients[best].square().mean(0))
        precisions = torch.bincount(labels, self.filters[best] @ self.rotated.square())
        variances = self.variances * (squares / floored(precisions))[labels] ** _RELAXATION
        return (variances / floored(variances.max())).clamp_min(torch.finfo(variances.dtype).eps ** 2)


def reweighted_ridges(split: Split, labels: Tensor) -> Averaged:
    """The B targets share their γ and their weights. ``labels`` (n,) give each feature's group."""
    lams = torch.logspace(*_RIDGES, dtype=split.whole.b.dtype, device=labels.device)
    folds = [*split.folds, split.whole]
    fits = []
    errors = []
    variances = [lams.new_ones(len(labels))] * len(folds)
    rounds = _ROUNDS + max(0, math.ceil(math.log10(len(labels) / sum(len(fold.test) for fold in split.folds))))
    for _ in range(rounds):
        ridges = [_Ridges(fold, prior, lams) for fold, prior in zip(folds, variances)]
        fits.append(torch.stack([one.gradients * one.variances for one in ridges]))
        errors.append(torch.cat([_squared_errors(fold, x) for fold, x in zip(split.folds, fits[-1])], 1))
        best = errors[-1][: len(lams)].sum(1).argmin()
        variances = [one.next_variances(best, labels) for one in ridges]
    emphasis = seeded_normal((2, errors[0].shape[1], _DRAWS), lams).square().sum(0)  # exponential weights
    winners = (torch.cat(errors) @ emphasis).argmin(0)
    weights = torch.bincount(winners, minlength=rounds * len(errors[0])).view(rounds, -1).to(lams.dtype) / _DRAWS
    *in_folds, x = torch.stack([torch.tensordot(own, fit, ([0], [1])) for own, fit in zip(weights, fits)]).sum(0)
    residuals = torch.cat([fold.held_out(own) for fold, own in zip(split.folds, in_folds)], 1)
    return Averaged(x, energy(residuals) / residuals.shape[1])


def _squared_errors(fold: Fold, x: Tensor) -> Tensor:
    """Of each candidate on each held-out row. Many rows are summed in batches, which the bootstrap treats alike."""
    squares = fold.held_out(x).square_().sum(1)
    batches = torch.arange(squares.shape[1], device=x.device) % _BATCHES
    return squares.new_zeros(len(x), min(squares.shape[1], _BATCHES)).index_add_(1, batches, squares)


def regress(inputs: Inputs, structure: Structure, search: Search, allowed: Tensor | None) -> Solution:
    """For standardised columns. The ridges know no constraints, so those get the methods of `recover`."""
    (m, n) = inputs.A.shape
    batch = len(inputs.b)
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
        A = matrix[rows] * roots[:, None]
        sparse = found.select(targets)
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
    size = norm(b)
    x = b.new_zeros(len(b), len(free))
    folds = split(matrix[:, free], matrix[:, ~free], b / size)
    x[:, ~free], error = reweighted_ridges(folds, labels)
    x[:, free] = folds.whole.unpenalized(x[:, ~free])
    return x * size, error.sqrt() * size


def complaints(inputs: Inputs, found: Solution, selecting: bool) -> list[list[str]]:
    """The messages for each target. The targets are centred if there is an intercept."""
    assert inputs.weights is not None and found.prediction_std is not None and found.error is not None
    m = inputs.weights.count_nonzero(1)[:, None]
    b = inputs.b * inputs.weights
    size = floored(norm(b))
    residuals = b - inputs.A(found.z) * inputs.weights
    varying = found.status != Status.ZERO
    inexact = norm(residuals) > math.sqrt(torch.finfo(torch.float32).eps) * size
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
