"""An average of ridge regressions, from the plain one to a sparse one, weighted by cross-validation.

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
from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...operators._base import seeded_normal
from ..core._ridge import diagonalised

FOLDS = 5
_ROUNDS = 4  # and one more for each factor of ten by which features outnumber samples; more gained nothing
_RIDGES = (-13.0, 1.0, 36)  # log₁₀ λ over the trace of AΓAᵀ: from where rounding begins to where nothing is fitted
_DRAWS, _BATCHES = 200, 64  # of the bootstrap, and of rows in a fold
_RELAXATION = 1.5  # each update of log γ goes this much further, which saves two rounds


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
    p, n = N.shape[1], A.shape[1]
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
    folds, fits, errors = [*split.folds, split.whole], [], []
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
