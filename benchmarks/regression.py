"""ENZRegressor beside LassoCV and abess on real data, by 10-fold cross-validation. Estimators run on the CPU."""

import warnings

import numpy as np
from common import header, row, run
from sklearn.datasets import load_diabetes, load_digits
from sklearn.feature_selection import VarianceThreshold
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import torch_enz as te


def data_sets():
    X, y = load_diabetes(return_X_y=True)
    yield (
        "diabetes with interactions",
        PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(X),
        y,
    )
    pixels = load_digits().data
    yield "digits, a central pixel from the others", np.delete(pixels, 36, axis=1), pixels[:, 36]


def compare(args):
    from abess import LinearRegression

    estimators = {"ENZRegressor": te.interop.sklearn.ENZRegressor(), "LassoCV": LassoCV(), "abess": LinearRegression()}
    folds = KFold(2 if args.quick else 10, shuffle=True, random_state=0)
    header("root mean square error (features kept)", *estimators)
    for name, X, y in data_sets():
        cells = []
        for estimator in estimators.values():
            pipeline = make_pipeline(VarianceThreshold(), StandardScaler(), estimator)  # abess refuses constants
            fits = cross_validate(pipeline, X, y, cv=folds, scoring="neg_mean_squared_error", return_estimator=True)
            kept = np.mean([np.count_nonzero(fit[-1].coef_) for fit in fits["estimator"]])
            cells.append(f"{np.sqrt(-fits['test_score'].mean()):.2f} ({kept:.1f})")
        row(f"{name}, {X.shape[0]} × {X.shape[1]}", *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(__doc__, {"regression": compare})
