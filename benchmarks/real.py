"""`recover`, not told the noise, on real data, beside SPGL1 with the true noise, LassoCV, abess and NNLS."""

import warnings

import numpy as np
import scipy.optimize
import scipy.sparse
from common import header, row, run, timed
from real_problems import HELD_OUT, TUNING, Regression
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import LassoCV

import torch_enz as te

SEED = 7000


def best_subset(A, b, intercept=False):
    """abess's default limit on the support is low, and would lose unfairly."""
    from abess import LinearRegression

    most = min(A.shape[1], int(0.45 * len(A)))
    sizes = np.unique(np.linspace(0, most, 60).astype(int))
    return LinearRegression(fit_intercept=intercept, support_size=sizes, ic_type="ebic").fit(A, b)


def in_both_units(solve, problem):
    """The better of the errors with the columns as given, and with columns of norm 1."""
    A = problem.A.toarray() if scipy.sparse.issparse(problem.A) else problem.A
    norms = np.linalg.norm(A, axis=0)
    return [problem.error(solve(A / unit, problem.b) / unit) for unit in (1, norms)]


def on_reals(fit):
    def solve(A, b):
        if not np.iscomplexobj(A):
            return fit(A, b).coef_
        real, imaginary = fit(np.block([[A.real, -A.imag], [A.imag, A.real]]), np.r_[b.real, b.imag]).coef_.reshape(
            2, -1
        )
        return real + 1j * imaginary

    return solve


def lasso_in_hindsight(problem):
    """LassoCV and abess need a matrix. For an operator, the Lasso gets the best of ten λ instead."""
    lams = problem.noise_norm / len(problem.b) ** 0.5 * np.geomspace(3, 0.01, 10)
    path = te.baselines.FISTA(1.0, max_iter=300).path(problem.A, problem.b, lams)
    return min(problem.error(result.x.numpy()) for result in path)


def baseline_errors(problem):
    """For each baseline that applies, its error under each setting that it was given."""
    from spgl1 import spg_bpdn

    if isinstance(problem, Regression):
        fits = {"Lasso": LassoCV().fit(*problem[:2]), "abess": best_subset(*problem[:2], intercept=True)}
        return {name: [problem.error(fit.predict(problem.X_test))] for name, fit in fits.items()}

    def spgl1(A, b):
        return spg_bpdn(A, b, problem.noise_norm, iter_lim=2000, iscomplex=np.iscomplexobj(b))[0]

    if isinstance(problem.A, LinearOperator):
        return {"SPGL1": [problem.error(spgl1(problem.A, problem.b))], "Lasso": [lasso_in_hindsight(problem)]}
    shuffled = np.random.default_rng(0).permutation(len(problem.b))  # folds of neighbouring rows would extrapolate
    problem = problem._replace(A=problem.A[shuffled], b=problem.b[shuffled])
    solvers = {
        "SPGL1": spgl1,
        "Lasso": on_reals(LassoCV(fit_intercept=False, positive=problem.nonnegative, alphas=40, eps=1e-4).fit),
        "abess": on_reals(best_subset),
    }
    if problem.nonnegative:
        solvers["NNLS"] = lambda A, b: scipy.optimize.nnls(A, b, maxiter=100 * len(b))[0]
    return {name: in_both_units(solve, problem) for name, solve in solvers.items()}


def baselines(instances):
    """The errors on the instances, for each baseline under its best setting."""
    errors = [baseline_errors(problem) for problem in instances]
    settings = {name: np.array([one[name] for one in errors]).T for name in errors[0]}
    return {name: min(options, key=typical) for name, options in settings.items()}


def ours(problem, informed=False):
    """The error, whether the answer is trusted, and its kind."""
    if isinstance(problem, Regression):
        fit = te.interop.sklearn.ENZRegressor().fit(*problem[:2])
        return problem.error(fit.predict(problem.X_test)), fit.converged_, fit.kind_
    result = te.recover(problem.A, problem.b, problem.noise_norm if informed else None, nonnegative=problem.nonnegative)
    return problem.error(result.x.numpy()), bool(result.converged), result.kind


def typical(errors):
    return np.exp(np.log(errors).mean())


def compare(problems, args):
    names = ("SPGL1", "Lasso", "abess", "NNLS")
    header("error", "recover", *names, "ratio", "given the noise", "sparse", "flagged", "over 2×, trusted", "s each")
    ratios = []
    for name, make in list(problems.items())[:: 6 if args.quick else 1]:
        instances = make(np.random.default_rng(args.seed))[: 1 if args.quick else None]
        theirs = baselines(instances)
        best = min(theirs.values(), key=typical)
        results, seconds = timed(lambda instances=instances: [ours(problem) for problem in instances])
        errors, trusted, kinds = map(np.array, zip(*results))
        informed = [ours(problem, informed=True)[0] for problem in instances]
        ratios.append(typical(errors) / typical(best))
        row(
            name,
            f"{typical(errors):.3g}",
            *(f"{typical(theirs[baseline]):.3g}" if baseline in theirs else "" for baseline in names),
            f"{ratios[-1]:.2f}",
            f"{typical(informed):.3g}",
            f"{(kinds == 'sparse').sum()} of {len(kinds)}",
            (~trusted).sum(),
            (trusted & (errors > 2 * best)).sum(),
            f"{seconds / len(instances):.2f}",
        )
    print(f"\nRatio to the best baseline: geometric mean {typical(ratios):.2f}, largest {max(ratios):.2f}")


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore"
    )  # the table counts our flags, and the baselines' warnings say less than their errors
    parts = {"tuning": lambda args: compare(TUNING, args), "held-out": lambda args: compare(HELD_OUT, args)}
    run(__doc__, parts, lambda parser: parser.add_argument("--seed", type=int, default=SEED))
