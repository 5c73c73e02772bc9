import numpy as np
import pytest
import scipy.sparse

import torch_enz as te

pytest.importorskip("sklearn")
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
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
