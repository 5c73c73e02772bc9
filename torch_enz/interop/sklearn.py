"""A scikit-learn estimator on :func:`torch_enz.recover`."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._extras import require
from ..operators import Operator, compose
from ..recovery.automatic._recover import recover
from ..recovery.core._result import RecoveryWarning

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["ENZRegressor"]


class _WithoutMean(Operator):
    """The m − 1 coordinates of a vector that are orthogonal to the constants, by a Householder reflection.

    Subtracting the mean would leave m rows of rank m − 1, and the noise estimate would count one too many.
    """

    def __init__(self, m: int) -> None:
        self.shape, self.root = (m - 1, m), math.sqrt(m)

    def forward(self, x: Tensor) -> Tensor:
        return x[..., 1:] - (x.sum(-1, keepdim=True) / self.root + x[..., :1]) / (self.root + 1)

    def adjoint(self, y: Tensor) -> Tensor:
        share = y.sum(-1, keepdim=True) / self.root
        return torch.cat([-share, y - share / (self.root + 1)], -1)


class ENZRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse linear regression, y ≈ X·coef_ + intercept_, with nothing to tune. Features need no scaling.

    Args:
        fit_intercept: Fit an intercept, which is not penalised.
        noise_norm, nonnegative: As in :func:`torch_enz.recover`.

    Attributes:
        coef_: (features,), or (targets, features). Each target has its own support.
        intercept_: A number, or (targets,).
        converged_: False, with a ``ConvergenceWarning``, where the data hold no sparse answer.

    Example:
        >>> X, y, coef = (t.numpy() for t in te.analysis.make_problem(k=4, noise=0.0))
        >>> model = ENZRegressor().fit(X, y + 7)
        >>> int((model.coef_ != 0).sum()), round(float(model.intercept_), 6)
        (4, 7.0)
    """

    def __init__(
        self, *, fit_intercept: bool = True, noise_norm: float | None = None, nonnegative: bool = False
    ) -> None:
        self.fit_intercept = fit_intercept
        self.noise_norm = noise_norm
        self.nonnegative = nonnegative

    def fit(self, X: Any, y: Any) -> "ENZRegressor":
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=2 if self.fit_intercept else 1,
        )
        y = np.array(y.toarray() if scipy.sparse.issparse(y) else y, dtype=X.dtype)
        X_mean, y_mean = np.zeros(X.shape[1], X.dtype), np.zeros(y.shape[1:], X.dtype)
        A, b = X, torch.from_numpy(y.T)
        if self.fit_intercept:
            X_mean, y_mean = np.asarray(X.mean(axis=0)).ravel(), y.mean(axis=0)
            A, b = _centred(X), _WithoutMean(len(y))(b - b[..., :1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RecoveryWarning)
            result = recover(A, b, self.noise_norm, nonnegative=self.nonnegative)
        self.coef_ = result.x.numpy()
        self.intercept_ = y_mean - self.coef_ @ X_mean
        self.converged_ = result.converged.numpy()[()]
        if not self.converged_.all():
            reasons = np.atleast_1d(result.reason)[~np.atleast_1d(self.converged_)]
            warnings.warn("; ".join(dict.fromkeys(reasons)), ConvergenceWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _centred(X: Any) -> Any:
    """Constant features become exact zeros: their rounding error would otherwise be scaled up to a column."""
    without_mean = _WithoutMean(X.shape[0])
    if not scipy.sparse.issparse(X):
        return without_mean(torch.from_numpy(X - X[:1]).T).T
    X = X.copy()  # max and min sort the indices in place
    varies = (X.max(axis=0) != X.min(axis=0)).toarray().reshape(1, -1)
    return compose(without_mean, X.multiply(varies))
