import numpy as np
import pytest
import scipy.sparse

import torch_enz as te

pytest.importorskip("sklearn")
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

ENZRegressor = te.interop.sklearn.ENZRegressor
rng = np.random.default_rng(0)
X = rng.normal(size=(60, 90)).clip(0) * rng.uniform(0.1, 10, 90)
X[:, 0] = 0.1
Y = np.stack([3 * X[:, 1] - 2 * X[:, 2] + 5, 4 * X[:, 3] - 7], 1) + 0.01 * rng.normal(size=(60, 2))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([ENZRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([ENZRegressor(kind="sparse"), ENZRegressor(joint=True, unpenalized=[0])])
def test_scikit_learns_own_checks_with_options(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_matrix, scipy.sparse.csr_array])
def test_is_least_squares_on_the_true_support(form):
    model = ENZRegressor().fit(form(X), Y)
    for target, support in enumerate(([1, 2], [3])):
        expected = LinearRegression().fit(X[:, support], Y[:, target])
        assert np.flatnonzero(model.coef_[target]).tolist() == support
        np.testing.assert_allclose(model.predict(form(X))[:, target], expected.predict(X[:, support]))


def test_dataframes_pipelines_and_grid_search():
    frame = pytest.importorskip("pandas").DataFrame(X).add_prefix("feature")
    assert ENZRegressor().fit(frame, Y[:, 0]).feature_names_in_[2] == "feature2"
    grid = {"enzregressor__noise_norm": [None, 1e3]}
    search = GridSearchCV(make_pipeline(StandardScaler(), ENZRegressor()), grid, cv=3).fit(frame, Y[:, 0])
    assert search.best_params_ == {"enzregressor__noise_norm": None} and search.best_score_ > 0.999


def test_noise_gives_a_warning():
    with pytest.warns(ConvergenceWarning, match="not to be trusted"):
        assert not ENZRegressor().fit(X, np.random.default_rng(1).normal(size=60)).converged_


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sample_weights_give_weighted_least_squares(form, fit_intercept):
    rng = np.random.default_rng(2)
    weights = rng.uniform(0.1, 10, 60) * (np.arange(60) > 3)
    y = 3 * X[:, 1] - 2 * X[:, 2] + 5 * fit_intercept + 0.1 * rng.normal(size=60) / np.sqrt(weights + 1e-9)
    model = ENZRegressor(fit_intercept=fit_intercept).fit(form(X), y, sample_weight=weights)
    expected = LinearRegression(fit_intercept=fit_intercept).fit(X[:, 1:3], y, sample_weight=weights)
    np.testing.assert_allclose(model.predict(X), expected.predict(X[:, 1:3]))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_outliers_and_masked_targets_are_left_out(form):
    spoiled = np.ma.masked_array(Y + 1000)
    spoiled[[0, 7], 0] += [80, -50]
    spoiled[9, 1] = np.ma.masked
    model = ENZRegressor(outliers=True).fit(form(X), spoiled)
    assert np.argwhere(model.outliers_).tolist() == [[0, 0], [7, 0]]
    np.testing.assert_allclose(model.predict(X), Y + 1000, atol=0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_many_weak_features_are_shrunk_and_predict_as_well_as_the_lasso():
    pixels, digits = load_digits(return_X_y=True)
    train, test = (pixels[:60], digits[:60]), (pixels[60:], digits[60:])
    model, selector = ENZRegressor().fit(*train), ENZRegressor(kind="sparse").fit(*train)
    assert (model.kind_, selector.kind_) == ("shrunk", "sparse") and np.count_nonzero(selector.coef_) < 10
    assert model.score(*test) > make_pipeline(StandardScaler(), LassoCV(alphas=20)).fit(*train).score(*test) - 0.02


def test_a_line_is_fitted_exactly():
    model = ENZRegressor().fit([[0], [1], [2], [5]], [1, 3, 5, 11])
    np.testing.assert_allclose([*model.coef_, model.intercept_], [2, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y, -np.ones(60)), "sample_weight must be finite and ≥ 0"),
        ((X, Y, np.ones(3)), r"shape \(60,\), got \(3,\)"),
        ((X, Y, np.eye(60)[0]), "weight above zero, got 1"),
        ((np.ma.masked_equal(X, 0), Y), "X has masked entries"),
    ],
)
def test_what_cannot_be_used_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ENZRegressor().fit(*arguments)


def test_a_noise_norm_for_too_many_targets_is_named():
    with pytest.raises(ValueError, match=r"noise_norm must be a number or have shape \(2,\)"):
        ENZRegressor(noise_norm=[1, 2, 3]).fit(X, Y)
