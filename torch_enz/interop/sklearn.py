"""A scikit-learn estimator on :func:`torch_enz.recover`."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._extras import require
from .._inverse._warning import RecoveryWarning
from ..operators import Operator, compose
from ..operators._base import Diagonal
from ..recovery.automatic._measurements import measurement_weights
from ..recovery.automatic._outliers import without_outliers
from ..recovery.automatic._recover import recover
from ..recovery.core._inputs import read_inputs
from ..recovery.core._result import RecoveryResult

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["ENZRegressor"]


class _WithoutMean(Operator):
    """Weigh m samples by the ``roots`` of their weights, and keep the m − 1 coordinates orthogonal to the constants.

    It is a Householder reflection. Subtracting the mean would leave m rows of rank m − 1, and the noise estimate would
    count one too many.
    """

    def __init__(self, roots: Tensor) -> None:
        self.shape, self.roots, self.constant = (len(roots) - 1, len(roots)), roots, roots / roots.norm()

    def forward(self, x: Tensor) -> Tensor:
        x, u = x * self.roots, self.constant
        return x[..., 1:] - u[1:] * ((x * u).sum(-1, keepdim=True) + x[..., :1]) / (1 + u[0])

    def adjoint(self, y: Tensor) -> Tensor:
        u = self.constant
        share = (y * u[1:]).sum(-1, keepdim=True)
        return torch.cat([-share, y - u[1:] * share / (1 + u[0])], -1) * self.roots


class ENZRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse linear regression, y ≈ X·coef_ + intercept_, with nothing to tune. Features need no scaling.

    Args:
        fit_intercept: Fit an intercept, which is not penalised.
        noise_norm, nonnegative, outliers, kind: As in :func:`torch_enz.recover`. For feature selection, ask for
            ``kind="sparse"``; by default many weak features may get small coefficients, which predicts better.

    Attributes:
        coef_: (features,), or (targets, features). Each target has its own support.
        intercept_: A number, or (targets,).
        converged_: False, with a ``ConvergenceWarning``, where the coefficients are not to be trusted.
        kind_: ``"sparse"`` or ``"shrunk"``, or one for each target.
        outliers_: Which entries of y were left out as gross errors, in the shape of y.

    Example:
        >>> X, y, coef = (t.numpy() for t in te.analysis.make_problem(k=4, noise=0.0))
        >>> model = ENZRegressor().fit(X, y + 7)
        >>> int((model.coef_ != 0).sum()), round(float(model.intercept_), 6)
        (4, 7.0)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        noise_norm: float | None = None,
        nonnegative: bool = False,
        outliers: bool = False,
        kind: str = "auto",
    ) -> None:
        self.fit_intercept = fit_intercept
        self.noise_norm = noise_norm
        self.nonnegative = nonnegative
        self.outliers = outliers
        self.kind = kind

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ENZRegressor":
        """A sample of weight w has 1/w of the noise variance, and acts as w copies of it do. Masked y are left out."""
        if np.ma.is_masked(X):
            raise ValueError("X has masked entries: fill them in, or mask their samples in y")
        y, masked = (y.filled(0), y.mask) if np.ma.is_masked(y) else (y, False)
        least = 2 if self.fit_intercept else 1
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=least,
        )
        y = np.array(y.toarray() if scipy.sparse.issparse(y) else y, dtype=X.dtype)
        targets = y.reshape(len(y), -1).T
        weights = _check_weights(sample_weight, len(y)) * ~np.broadcast_to(masked, y.shape).reshape(len(y), -1).T
        if (counts := np.count_nonzero(weights, axis=1)).min() < least:
            raise ValueError(f"{least} samples must be unmasked and have a weight above zero, got {counts.min()}")
        roots, wrong = self._sift(X, targets, np.sqrt(weights).astype(X.dtype))
        noise_norms = np.broadcast_to(np.array(self.noise_norm), len(targets))

        coef, intercept = np.zeros((len(targets), X.shape[1]), X.dtype), np.zeros(len(targets), X.dtype)
        converged, kinds, reasons = np.zeros(len(targets), bool), np.empty(len(targets), "U6"), list[str]()
        patterns, groups = np.unique(roots, axis=0, return_inverse=True)
        for group, pattern in enumerate(patterns):
            rows, which = np.flatnonzero(pattern), groups.ravel() == group
            noise_norm = None if self.noise_norm is None else noise_norms[which]
            result, intercept[which] = self._solve(X[rows], targets[which][:, rows], pattern[rows], noise_norm)
            coef[which], converged[which], kinds[which] = result.x.numpy(), result.converged.numpy(), result.kind
            reasons += [reason for reason, good in zip(result.reason, result.converged) if not good]
        each = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_, self.converged_, self.kind_ = (
            a[each] for a in (coef, intercept, converged, kinds)
        )
        self.outliers_ = wrong.T.reshape(y.shape)
        if reasons:
            warnings.warn("; ".join(dict.fromkeys(reasons)), ConvergenceWarning, stacklevel=2)
        return self

    def _sift(self, X: Any, targets: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The roots of the weights without outliers and copies, and the outliers. Centring would mix both up."""
        ones = np.ones((X.shape[0], 1), X.dtype)
        design = scipy.sparse.hstack([X, ones]) if scipy.sparse.issparse(X) else np.hstack([X - X[0], ones])
        inputs = read_inputs(design, targets - np.median(targets, 1, keepdims=True), real=True)
        inputs, wrong = inputs._replace(weights=torch.from_numpy(roots)), torch.zeros_like(inputs.b, dtype=torch.bool)
        if self.noise_norm is not None:  # checked here, for all the targets: they may be solved in groups
            inputs.per_problem("noise_norm", self.noise_norm)
        if self.outliers:
            inputs, wrong = without_outliers(inputs, "auto")
        merged = measurement_weights(inputs, keep_norm=True)[0]
        return np.ones_like(roots) if merged is None else merged.numpy(), wrong.numpy()

    def _solve(self, X: Any, targets: np.ndarray, roots: np.ndarray, noise_norm: Any) -> tuple[RecoveryResult, Any]:
        weigh: Operator = Diagonal(torch.from_numpy(roots))
        A, b = X, targets
        if self.fit_intercept and len(roots) > 1:
            weigh, A, b = _WithoutMean(torch.from_numpy(roots)), _varying(X), targets - targets[:, :1]
        elif self.fit_intercept:  # all samples were copies of one
            b = 0 * targets
        A = compose(weigh, A) if scipy.sparse.issparse(A) else weigh(torch.tensor(A).T).T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RecoveryWarning)
            result = recover(A, weigh(torch.tensor(b)), noise_norm, nonnegative=self.nonnegative, kind=self.kind)
        residuals = targets.T - X @ result.x.numpy().T
        return result, np.average(residuals, axis=0, weights=roots**2) if self.fit_intercept else 0

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _varying(X: Any) -> Any:
    """Constant features become exact zeros: their rounding error would otherwise be scaled up to a column."""
    if not scipy.sparse.issparse(X):
        return X - X[:1]
    X = X.copy()  # max and min sort the indices in place
    return X.multiply((X.max(axis=0) != X.min(axis=0)).toarray().reshape(1, -1))


def _check_weights(sample_weight: Any, count: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=float)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight must be a number or have shape ({count},), got {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and ≥ 0")
    return np.broadcast_to(weights, count)
