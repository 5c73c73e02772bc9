"""The baselines of `recover` on a drawn problem. Each gets the better of the columns as given and columns of norm 1."""

import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold

LARGE = 1024  # columns, beyond which the Lasso has three folds and NNLS is solved by L-BFGS-B


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else A


def spgl1(A, problem):
    from spgl1 import spg_bpdn

    return spg_bpdn(A, problem.b, problem.noise_norm, iter_lim=2000)[0]


def lasso(A, problem):
    if scipy.sparse.issparse(A):  # scikit-learn takes 32-bit indices only
        A = scipy.sparse.csc_array(A)
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    folds = KFold(3 if A.shape[1] > LARGE else 5, shuffle=True, random_state=0)
    model = LassoCV(alphas=16, eps=1e-5, cv=folds, fit_intercept=False, positive=problem.nonnegative, max_iter=500)
    return model.fit(A, problem.b).coef_


def ridge(A, problem):
    strengths = (A * A).sum() / min(A.shape) * np.logspace(-8, 2, 31)
    return RidgeCV(strengths, fit_intercept=False).fit(dense(A), problem.b).coef_


def nnls(A, problem):
    b, n = problem.b, A.shape[1]
    if n <= LARGE:
        return scipy.optimize.nnls(dense(A), b, maxiter=100 * n)[0]

    def misfit(x):
        residual = A @ x - b
        return residual @ residual / 2, A.T @ residual

    options = {"maxiter": 5000, "ftol": 1e-12, "gtol": 0}
    return scipy.optimize.minimize(misfit, np.zeros(n), jac=True, bounds=[(0, None)] * n, options=options).x


def baseline_errors(problem):
    norms = np.sqrt((problem.A * problem.A).sum(0)).clip(1e-300)
    units = [np.ones_like(norms)] + [norms] * bool(np.ptp(np.quantile(norms, [0.1, 0.9])) > 0.3 * np.median(norms))
    scaled = [(problem.A @ scipy.sparse.diags_array(1 / unit), unit) for unit in units]
    baselines = (spgl1, lasso, ridge) + (nnls,) * problem.nonnegative
    return {
        baseline.__name__: min(problem.error(baseline(A, problem) / unit) for A, unit in scaled)
        for baseline in baselines
    }
