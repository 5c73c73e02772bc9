"""An average of ridge regressions, from the plain one to a sparse one, weighted by cross-validation.

Each round solves, for every λ of a grid, the ridge in which feature i has the prior variance γᵢ:

    x = ΓAᵀ·f(AΓAᵀ)·b,    f(w) = 1 / (w + λ)  or  w / (w² + λ²)

The second filter cuts more sharply, as a regression on principal components does. The first round has γ = 1. The next
takes γ ← Σ xᵢ² / Σ dᵢ over each group, at the best λ, where dᵢ is the fraction of xᵢ that the data decide. That moves
the penalty from the Rényi order 2 towards counting. Every fold learns its own γ, so the held-out errors are honest.

A candidate's weight is the chance that it has the lowest of those errors, under the Bayesian bootstrap of the rows.

Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001; Yao, Vehtari, Simpson and Gelman, "Using
stacking to average Bayesian predictive distributions", 2018.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ....operators._base import seeded_normal
from ._folds import Fold, Split

_ROUNDS = 4  # and one more for each factor of ten by which features outnumber samples; more gained nothing
_RIDGES = (-13.0, 1.0, 36)  # log₁₀ λ over the trace of AΓAᵀ: from where rounding begins to where nothing is fitted
_DRAWS, _BATCHES = 200, 64  # of the bootstrap, and of rows in a fold
_RELAXATION = 1.5  # each update of log γ goes this much further, which saves two rounds


class Averaged(NamedTuple):
    x: Tensor  # (B, n)
    prediction_error: Tensor  # (B, 1): the mean square of the held-out residuals


class _Ridges:
    """All the ridges of one fold under one γ, from one eigendecomposition."""

    def __init__(self, fold: Fold, variances: Tensor, lams: Tensor) -> None:
        gram = (fold.A * variances) @ fold.A.T
        trace = gram.trace().clamp_min(torch.finfo(gram.dtype).eps ** 2)
        powers, directions = torch.linalg.eigh(gram / trace)
        powers, lams = powers.clamp_min(0), lams[:, None]
        self.variances, self.rotated = variances, directions.T @ fold.A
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
