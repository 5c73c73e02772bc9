"""`recover` with groups or a shared support, beside convex and greedy baselines and a fit on the true support."""

import warnings

import numpy as np
from common import header, row, run, timed
from real import typical
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.model_selection import KFold
from structured_problems import HELD_OUT, TUNING

import torch_enz as te

SEED = 100


def group_lasso(A, b, groups):
    """λ by five-fold cross-validation, and each group weighted by the root of its size."""
    from skglm import GroupLasso

    members = [np.flatnonzero(groups == label).tolist() for label in np.unique(groups)]
    weights = np.sqrt([len(columns) for columns in members])
    top = max(np.linalg.norm(b @ A[:, columns]) / weight for columns, weight in zip(members, weights)) / len(b)

    def path(rows):
        model = GroupLasso(members, weights=weights, fit_intercept=False, warm_start=True, max_iter=20)
        return np.array(
            [model.set_params(alpha=lam).fit(A[rows], b[rows]).coef_.copy() for lam in top * np.logspace(0, -3, 25)]
        )

    errors = sum(((path(train) @ A[test].T - b[test]) ** 2).sum(1) for train, test in KFold(5).split(b))
    return path(slice(None))[errors.argmin()]


def best_groups(A, b, groups):
    """abess, under each of its criteria. It needs the groups in order."""
    from abess import LinearRegression

    order, counts = groups.argsort(kind="stable"), np.bincount(groups)
    sizes = range(min(len(counts), int(0.8 * len(b) / counts.mean())) + 1)
    for options in ({"ic_type": "ebic"}, {"ic_type": "gic"}, {"cv": 5}):
        model = LinearRegression(fit_intercept=False, support_size=sizes, group=groups[order], **options)
        yield model.fit(A[:, order], b).coef_[order.argsort()]


def on_support(A, b, support):
    x = np.zeros((A.shape[1], *b.shape[1:]))
    x[support] = np.linalg.lstsq(A[:, support], b)[0]
    return x


def simultaneous_omp(A, b, noise_norm):
    support, x = [], on_support(A, b, [])
    while np.linalg.norm(b - A @ x) > noise_norm and len(support) < min(A.shape):
        support.append((np.linalg.norm(A.T @ (b - A @ x), axis=1) / np.linalg.norm(A, axis=0)).argmax())
        x = on_support(A, b, support)
    return x


def baselines(problem):
    """The answers of the convex baseline, of the greedy one and of the oracle, under each setting that they get."""
    A, b, x, noise_norm, groups = problem
    if groups is None:
        norms, lasso = np.linalg.norm(A, axis=0), MultiTaskLassoCV(fit_intercept=False, alphas=25, max_iter=300)
        convex = [(lasso.fit(A / unit, b).coef_ / unit).T for unit in (1, norms)]
        greedy = [simultaneous_omp(A, b, noise_norm)]
    else:
        convex, greedy = [group_lasso(A, b, groups)], list(best_groups(A, b, groups))
    return convex, greedy, [on_support(A, b, x.reshape(len(x), -1).any(1))]


def error(found, problem):
    return np.linalg.norm(np.asarray(found) - problem.x) / np.linalg.norm(problem.x)


def baseline_errors(instances):
    """The typical error of each baseline under its best setting."""
    errors = [[[error(x, problem) for x in answers] for answers in baselines(problem)] for problem in instances]
    return [min(map(typical, np.transpose(baseline))) for baseline in zip(*errors)]


def compare(kinds, args):
    names = ("`recover`", "Matrix-free", "Without the structure", "Convex", "Greedy", "True support", "Flagged", "s")
    header("", *names)
    ratios = []
    for name, draw in list(kinds.items())[:: 3 if args.quick else 1]:
        instances = [draw(np.random.default_rng([args.seed, i])) for i in range(1 if args.quick else 10)]

        def solve(structured=True, instances=instances, **options):
            structures = [{"groups": p.groups, "joint": p.groups is None} if structured else {} for p in instances]
            results = [te.recover(p.A, p.b, **given, **options) for p, given in zip(instances, structures)]
            errors = [error(result.x, problem) for result, problem in zip(results, instances)]
            return typical(errors), sum(not result.converged.all() for result in results)

        ((ours, flagged), seconds), theirs = timed(solve), baseline_errors(instances)
        errors = (ours, solve(engine="matrix-free")[0], solve(structured=False)[0], *theirs)
        row(name, *(f"{value:.3f}" for value in errors), flagged, f"{seconds / len(instances):.2f}")
        ratios.append(ours / np.array(theirs[:2]))
    convex, greedy = np.transpose(ratios)
    print(f"\nOver the convex baseline {typical(convex):.2f}, at most {convex.max():.2f}", end="; ")
    print(f"over the greedy one {typical(greedy):.2f}, at most {greedy.max():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the table counts our flags
    parts = {"tuning": lambda args: compare(TUNING, args), "held-out": lambda args: compare(HELD_OUT, args)}
    run(__doc__, parts, lambda parser: parser.add_argument("--seed", type=int, default=SEED))
