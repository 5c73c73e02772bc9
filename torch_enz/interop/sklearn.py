"""A scikit-learn estimator on :func:`torch_enz.recover`."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._utils._checks import check_choice
from .._utils._extras import require
from .._utils._numerics import plain_arithmetic
from ..recovery.automatic._outliers import without_outliers
from ..recovery.automatic._regression import complaints, regress
from ..recovery.automatic._search import KINDS, Search
from ..recovery.automatic._structure import Structure, column_mask, group_labels, read_structure
from ..recovery.core._inputs import Inputs, read_inputs
from ..recovery.core._measurements import measurement_weights
from ._standardize import standardized

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["ENZRegressor"]


class ENZRegressor(MultiOutputMixin, RegressorMixin, SelectorMixin, BaseEstimator):
    """Sparse linear regression, ``y ≈ X @ coef_ + intercept_``, with nothing to tune.

    Features are standardised inside, so predictions do not depend on their units. Where a few features clearly explain
    y, the model is the least-squares fit on those. Otherwise it is a cross-validated average of ridge regressions,
    reweighted from the plain one towards a sparse one. ``get_support`` and ``transform`` keep the features that have a
    nonzero coefficient for any target; a shrunk model keeps them all, so ask for ``kind="sparse"`` to select.

    A ``ConvergenceWarning`` is issued if the model predicts no better than the mean, if the residuals are
    autocorrelated enough to mislead it, if a selection is unreliable, or if ``noise_norm`` cannot be met.

    Args:
        fit_intercept: Fit an intercept, which is not penalised.
        groups: A label for each feature. Features with one label, such as the one-hot columns of a factor, are zero or
            not together.
        joint: All the targets use the same features.
        unpenalized: Features that are always in the model, by index, by boolean mask, or by name for a DataFrame.
        noise_norm: Require the norm of the weighted residuals to be at most this: a number, or one for each target.
        nonnegative: Keep the coefficients ≥ 0, apart from the intercept and the ``unpenalized`` ones.
        outliers: Find a few grossly wrong entries of y, and leave them out.
        kind: ``"auto"`` aims at the best predictions, and ``"sparse"`` asks for exact zeros in any case.

    Attributes:
        coef_: (features,), or (targets, features), in the units of X and y.
        intercept_: A number, or (targets,).
        converged_: False if the fit drew a warning; or one such value for each target.
        kind_: ``"sparse"`` or ``"shrunk"``, or one for each target.
        outliers_: Which entries of y were left out as gross errors, in the shape of y.

    Example:
        >>> X, y, coef = (t.numpy() for t in te.analysis.make_problem(k=4, noise=0.0))
        >>> model = ENZRegressor().fit(X, y + 7)
        >>> model.transform(X).shape, round(float(model.intercept_), 6)
        ((64, 4), 7.0)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        groups: Any = None,
        joint: bool = False,
        unpenalized: Any = None,
        noise_norm: float | None = None,
        nonnegative: bool = False,
        outliers: bool = False,
        kind: str = "auto",
    ) -> None:
        self.fit_intercept = fit_intercept
        self.groups = groups
        self.joint = joint
        self.unpenalized = unpenalized
        self.noise_norm = noise_norm
        self.nonnegative = nonnegative
        self.outliers = outliers
        self.kind = kind

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release gets the defaults of the parameters that it lacks."""
        super().__setstate__(vars(ENZRegressor()) | state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ENZRegressor":
        """Fit the model.

        Args:
            X: (samples, features): an array, a DataFrame or a sparse matrix.
            y: (samples,) or (samples, targets). Masked entries are left out.
            sample_weight: A sample of weight w has 1/w of the noise variance, and acts as w copies of it do.

        Returns:
            This estimator.

        Raises:
            ValueError: If X or y is not finite, their lengths differ, or too few samples count.
        """
        check_choice("kind", self.kind, KINDS)
        X, y, weights = self._validated(X, y, sample_weight)
        table = standardized(X, y.reshape(len(y), -1).T, weights, self.fit_intercept)
        with plain_arithmetic():
            inputs = read_inputs(table.design, table.targets, real=True)._replace(
                weights=torch.from_numpy(weights).sqrt()
            )
            structure = self._structure(inputs)
            allowed = None if self.noise_norm is None else inputs.per_problem("noise_norm", self.noise_norm)
            inputs, wrong = without_outliers(inputs, structure, "auto") if self.outliers else (inputs, None)
            merged = measurement_weights(inputs, keep_norm=True)[0]
            search = Search(allowed is not None, self.nonnegative, self.kind == "sparse")
            found = regress(inputs._replace(weights=merged), structure, search, allowed)
            reasons = complaints(inputs, found, search.only_sparse)
        assert found.alpha is not None
        coef, intercept = (part.astype(X.dtype) for part in table.in_original_units(found.z.numpy()))
        each = 0 if y.ndim == 1 else slice(None)
        self.coef_ = coef[each]
        self.intercept_ = intercept[each]
        self.converged_ = np.array([not own for own in reasons])[each]
        self.kind_ = np.where(found.alpha[:, 0].numpy() > 0, "shrunk", "sparse")[each]
        self.outliers_ = np.zeros(y.shape, bool) if wrong is None else wrong.numpy().T.reshape(y.shape)
        if any(reasons):
            message = " ".join(dict.fromkeys(reason for own in reasons for reason in own))
            failed = f"For targets {np.flatnonzero(~self.converged_).tolist()}: " if len(reasons) > 1 else ""
            warnings.warn(failed + message, ConvergenceWarning, stacklevel=2)
        return self

    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """X, y, and the weight of each sample for each target, (targets, samples)."""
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
        y = np.array(y.toarray() if scipy.sparse.issparse(y) else y, dtype=float)
        weights = _check_weights(sample_weight, len(y)) * ~np.broadcast_to(masked, y.shape).reshape(len(y), -1).T
        if (counts := np.count_nonzero(weights, axis=1)).min() < least:
            raise ValueError(f"{least} samples must be unmasked and have a weight above zero, got {counts.min()}")
        return X, y, weights

    def _structure(self, inputs: Inputs) -> Structure:
        """The intercept is one more unpenalized column, the last."""
        n = self.n_features_in_
        named = self.unpenalized
        if isinstance(named, str) or (np.iterable(named) and any(isinstance(name, str) for name in named)):
            places = {name: place for place, name in enumerate(getattr(self, "feature_names_in_", ()))}
            named = [named] if isinstance(named, str) else list(named)
            if unknown := [name for name in named if name not in places]:
                raise ValueError(
                    f"unpenalized names {unknown}, but X is not a DataFrame with such columns: pass indices"
                )
            named = [places[name] for name in named]
        labels = group_labels(self.groups, n)
        free = column_mask(named, n)
        if self.fit_intercept:
            labels = np.append(labels, n)
            free = np.append(free, True)
        return read_structure(inputs, labels, self.joint, free)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0

    def predict(self, X: Any) -> np.ndarray:
        """Predict ``X @ coef_ + intercept_``.

        Args:
            X: An array, a DataFrame or a sparse matrix of shape (samples, features).

        Returns:
            An array of shape (samples,) or (samples, targets).

        Raises:
            ValueError: If the model is not fitted, or X has other features than it was fitted on.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _check_weights(sample_weight: Any, count: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=float)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight must be a number or have shape ({count},), got {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and ≥ 0")
    return np.broadcast_to(weights, count)
