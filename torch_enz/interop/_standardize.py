"""Bring the features of a table to unit variance, and its coefficients back."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

_DENSE_ENTRIES = 2**24  # up to which a sparse table is made dense, and then gets the same answer as a dense one
_CONSTANT = 8  # machine epsilons of a feature's mean: less spread than this is rounding, and must not be scaled up


class Table(NamedTuple):
    design: Any  # (X − offsets)·factors, and then a column of ones if there is an intercept
    targets: np.ndarray  # (B, m), less their levels
    offsets: np.ndarray
    factors: np.ndarray
    levels: np.ndarray

    def in_original_units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (B, n) and the intercepts (B,), from a solution for the design."""
        coef = x[:, : len(self.factors)] * self.factors + 0  # adding 0 turns −0 into 0
        return coef, x[:, len(self.factors) :].sum(1) + self.levels - coef @ self.offsets


def standardized(X: Any, targets: np.ndarray, weights: np.ndarray, intercept: bool) -> Table:
    """``targets`` and ``weights`` are (B, m). Without an intercept nothing is centred."""
    rounding = _CONSTANT * np.finfo(X.dtype).eps
    fractions = weights.sum(0) / weights.sum()
    if scipy.sparse.issparse(X) and X.shape[0] * X.shape[1] > _DENSE_ENTRIES:
        X = scipy.sparse.csr_array(X, dtype=float, copy=True)
        means = intercept * (fractions @ X)
        offsets = np.zeros(X.shape[1])
        squares = fractions @ X.power(2)
        variances = squares - means**2
        factors = _reciprocal(np.sqrt(variances * (variances > np.finfo(float).eps ** 0.5 * squares)))
        design = scipy.sparse.hstack([X.multiply(factors), np.ones((len(fractions), int(intercept)))], "csr")
    else:
        X = np.array(X.toarray() if scipy.sparse.issparse(X) else X, dtype=float)
        first = intercept * X[fractions.argmax()]  # taken off first, so that a constant feature becomes exact zeros
        X -= first
        X /= (peaks := np.maximum(abs(X).max(0), np.finfo(float).tiny))  # squares then neither overflow nor vanish
        X -= (means := intercept * (fractions @ X))
        offsets = first + peaks * means
        spreads = peaks * np.sqrt(fractions @ X**2)
        factors = _reciprocal(spreads * (spreads > rounding * abs(offsets)))
        design = np.hstack([X * (peaks * factors), np.ones((len(X), int(intercept)))])
    level = intercept * np.take_along_axis(targets, weights.argmax(1)[:, None], 1)  # likewise for a constant target
    mean = intercept * np.average(targets - level, 1, weights, keepdims=True)
    return Table(design, targets - level - mean, offsets, factors, (level + mean)[:, 0])


def _reciprocal(spreads: np.ndarray) -> np.ndarray:
    return np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
