"""`ENZRegressor` on unscaled real tables, beside LassoCV, ElasticNetCV and RidgeCV on standardised ones."""

import warnings

import numpy as np
from common import header, row, run, timed
from real import typical
from sklearn.linear_model import ElasticNetCV, LassoCV, RidgeCV
from sklearn.model_selection import RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from table_data import HELD_OUT, TUNING

import torch_enz as te

MODELS = {
    "`ENZRegressor`": te.interop.sklearn.ENZRegressor,
    "LassoCV": lambda: make_pipeline(StandardScaler(), LassoCV()),
    "ElasticNetCV": lambda: make_pipeline(StandardScaler(), ElasticNetCV()),
    "RidgeCV": lambda: make_pipeline(StandardScaler(), RidgeCV(np.logspace(-5, 5, 41))),
}
SMALL = 150  # rows, below which one cross-validation is too noisy, and three are run


def evaluate(X, y, seed):
    """Each model's held-out squared error over var(y) and its median seconds, and how often ours warns."""
    errors, seconds, warned = [], [], []
    for train, test in RepeatedKFold(n_splits=4, n_repeats=3 if len(y) < SMALL else 1, random_state=seed).split(X):
        fits, times = zip(
            *(timed(lambda make=make, rows=train: make().fit(X[rows], y[rows])) for make in MODELS.values())
        )
        errors.append([np.mean((fit.predict(X[test]) - y[test]) ** 2) / y.var() for fit in fits])
        seconds.append(times)
        warned.append(not fits[0].converged_)
    return np.mean(errors, 0), np.median(seconds, 0), np.mean(warned)


def compare(tables, args):
    header("", "Size", *MODELS, "Ours / best", "Time / LassoCV's", "Warned")
    figures = []
    for name, load in list(tables.items())[-1 if args.quick else 0 :]:
        X, y = load()
        errors, seconds, warned = evaluate(X, y, args.seed)
        figures.append((errors[0] / errors[1:].min(), seconds[0] / seconds[1], warned))
        cells = (f"{value:.2f}" for value in figures[-1][:2])
        row(name, f"{len(y)} × {X.shape[1]}", *(f"{error:.3g}" for error in errors), *cells, f"{warned:.0%}")
    errors, times, warned = np.transpose(figures)
    print(f"\nError {typical(errors):.3f}, at most {errors.max():.2f}; time {typical(times):.2f}", end="")
    print(f", at most {times.max():.2f}; {warned.mean():.1%} of the fits warn")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the table counts ours, and the baselines' say less than their errors
    parts = {"tuning": lambda args: compare(TUNING, args), "held-out": lambda args: compare(HELD_OUT, args)}
    run(__doc__, parts, lambda parser: parser.add_argument("--seed", type=int, default=1))
