"""`ENZRegressor` on tables as they come: units, factors, spectra, time series, and structure."""

import numpy as np
import pytest
import scipy.sparse
from scipy.signal import lfilter

import torch_enz as te

pytest.importorskip("sklearn")
from sklearn.datasets import load_diabetes, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_enz.interop import _standardize

ENZRegressor = te.interop.sklearn.ENZRegressor
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def held_out(model, X, y, rows):
    return np.mean((model.fit(X[:rows], y[:rows]).predict(X[rows:]) - y[rows:]) ** 2)


def ridge():
    return make_pipeline(StandardScaler(), RidgeCV(np.logspace(-8, 5, 53)))


@pytest.mark.parametrize("options", [{}, {"kind": "sparse"}, {"nonnegative": True}, {"fit_intercept": False}])
@pytest.mark.parametrize(("load", "rows"), [(load_diabetes, 300), (load_digits, 300)])
def test_predictions_do_not_depend_on_units(load, rows, options, rng):
    X, y = load(return_X_y=True)
    units = 10.0 ** rng.uniform(-30, 30, X.shape[1])
    other = (X + 100 * options.get("fit_intercept", True)) * units
    y = y - y.mean()
    first, second = (ENZRegressor(**options).fit(own[:rows], y[:rows]).predict(own) for own in (X, other))
    np.testing.assert_allclose(first, second, atol=1e-3 * y.std())


def test_the_order_of_rows_and_columns_does_not_matter(rng):
    X, y = load_diabetes(return_X_y=True)
    rows, columns = rng.permutation(len(y)), rng.permutation(10)
    shuffled = ENZRegressor().fit(X[rows][:, columns], y[rows])
    assert shuffled.kind_ == "shrunk"
    np.testing.assert_allclose(shuffled.coef_, ENZRegressor().fit(X, y).coef_[columns], atol=1e-4)


def test_nearly_collinear_spectra_predict_as_well_as_a_ridge(rng):
    bands = np.exp(-(((np.linspace(0, 1, 100) - rng.random((14, 1))) / 0.25) ** 2))
    amounts = rng.random((650, 14))
    X, y = amounts @ bands + 1e-5 * rng.normal(size=(650, 100)), amounts[:, 0]
    assert held_out(ENZRegressor(), X, y, 150) < 1.15 * held_out(ridge(), X, y, 150)


def test_a_few_features_among_many_weak_ones_beat_both_ridge_and_lasso_on_average(rng):
    models, errors = (ENZRegressor(), ridge(), make_pipeline(StandardScaler(), LassoCV(alphas=30, tol=1e-2))), []
    for _ in range(4):
        X = rng.normal(size=(1100, 200)) + rng.normal(size=(1100, 1))
        y = X @ (rng.permutation(np.arange(1.0, 201) ** -1.5) * rng.choice([-1, 1], 200)) + 0.1 * rng.normal(size=1100)
        errors.append([held_out(model, X, y, 100) for model in models])
    assert np.mean(errors, 0).argmin() == 0 and all(own[0] < 1.3 * min(own[1:]) for own in errors)


@pytest.mark.parametrize("kind", ["auto", "sparse"])
def test_full_sets_of_one_hot_columns(kind, rng):
    X = np.hstack([np.eye(4)[rng.integers(4, size=300)] for _ in range(12)])
    y = X[:, 4:12] @ np.array([1, -1, 2, 0, 0.5, 1, -2, 3]) + 0.3 * rng.normal(size=300)
    expected = LinearRegression().fit(X[:, 4:12], y).predict(X[:, 4:12])
    np.testing.assert_allclose(ENZRegressor(kind=kind).fit(X, y).predict(X), expected, atol=0.15)
    grouped = ENZRegressor(kind=kind, groups=np.arange(48) // 4).fit(X, y)
    assert grouped.get_support(indices=True).tolist() == list(range(4, 12))
    np.testing.assert_allclose(grouped.predict(X), expected)


def test_it_selects_in_a_pipeline_and_keeps_covariates_by_name(rng):
    frame = pytest.importorskip("pandas").DataFrame(rng.normal(size=(80, 100))).add_prefix("x")
    y = frame.x3 - 2 * frame.x50 + 0.1 * rng.normal(size=80)
    pipeline = make_pipeline(ENZRegressor(kind="sparse", unpenalized=["x7"]), LinearRegression())
    pipeline.set_output(transform="pandas").fit(frame, y)
    assert pipeline[-1].feature_names_in_.tolist() == ["x3", "x7", "x50"]
    np.testing.assert_allclose(pipeline.predict(frame), pipeline[0].predict(frame))
    with pytest.raises(ValueError, match=r"unpenalized names \['age'\]"):
        ENZRegressor(unpenalized="age").fit(frame, y)


def test_a_covariate_is_not_shrunk():
    X, y = load_diabetes(return_X_y=True)
    model = ENZRegressor(unpenalized=[0]).fit(X, y)
    assert model.kind_ == "shrunk" and (y - model.predict(X)) @ X[:, 0] == pytest.approx(0, abs=1e-8)


def test_targets_in_any_units_share_their_features(rng):
    X, coef = rng.normal(size=(60, 300)), rng.normal(size=(10, 300)) * (rng.permutation(300) < 28)
    Y = (X @ coef.T + 0.2 * rng.normal(size=(60, 10))) * np.logspace(-3, 3, 10)
    assert np.array_equal(ENZRegressor(joint=True).fit(X, Y).coef_ != 0, coef != 0)


@pytest.mark.parametrize("kind", ["auto", "sparse"])
def test_autocorrelated_residuals_draw_a_warning_and_autocorrelated_features_alone_do_not(kind, rng):
    X, noise = (lfilter([1], [1, -0.9], rng.normal(size=shape), axis=0) for shape in ((300, 60), 300))
    with pytest.warns(ConvergenceWarning, match="neighbouring samples are correlated"):
        assert not ENZRegressor(kind=kind).fit(X, X[:, 5] + noise).converged_
    assert ENZRegressor(kind=kind).fit(X, X[:, 5] + rng.permutation(noise)).converged_


def test_a_failed_selection_and_an_impossible_bound_are_named(rng):
    X = rng.normal(size=(60, 300)) + rng.normal(size=(60, 1))
    y = X @ rng.random(300)
    assert ENZRegressor().fit(X, y).converged_
    with pytest.warns(ConvergenceWarning, match="selected features are not to be trusted"):
        ENZRegressor(kind="sparse").fit(X, y)
    with pytest.warns(ConvergenceWarning, match=r"For targets \[1\]: .* raise noise_norm"):
        ENZRegressor(noise_norm=1e-3).fit(X[:, :5], np.c_[X[:, 0], y])


def test_a_constant_target_or_feature_is_no_fault(rng):
    X = np.c_[rng.normal(size=(40, 5)), np.full(40, 0.1), 0.3 + 5e-17 * rng.normal(size=40)]
    model = ENZRegressor().fit(X, np.c_[np.full(40, 0.7), X[:, :5].sum(1) + rng.normal(size=40)])
    assert not model.coef_[0].any() and not model.coef_[:, 5:].any() and model.intercept_[0] == pytest.approx(0.7)


def test_a_large_sparse_table_stays_sparse(rng, monkeypatch):
    monkeypatch.setattr(_standardize, "_DENSE_ENTRIES", 0)
    X = scipy.sparse.random_array((900, 2000), density=0.03, rng=rng).multiply(10 ** rng.uniform(-3, 3, 2000)).tocsr()
    few = X[:, ::200].toarray()
    y = few @ (1 / few.std(0)) + 5 + 0.1 * rng.normal(size=900)
    np.testing.assert_allclose(
        ENZRegressor().fit(X, y).predict(X), LinearRegression().fit(few, y).predict(few), atol=1e-3
    )
