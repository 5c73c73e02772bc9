"""The solvers with an explicit λ, against independent answers."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient, relative_error
from torch_enz.analysis import make_problem

A, b, x = make_problem(40, 100, 6, dynamic_range=1)
ENGINES = [te.ReweightedLeastSquares, te.ReweightedShrinkage]
LASSOS = {
    "ISTA": te.baselines.ISTA,
    "FISTA": te.baselines.FISTA,
    "least squares": lambda lam, **k: te.ReweightedLeastSquares(te.L1Penalty(), lam, **k),
    "shrinkage": lambda lam, **k: te.ReweightedShrinkage(te.L1Penalty(), lam, **k),
}


@pytest.mark.parametrize("make", LASSOS.values(), ids=LASSOS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_lasso_agrees_with_scikit_learn(make, nonnegative):
    models = pytest.importorskip("sklearn.linear_model")
    matrix = A * torch.logspace(-1, 1, 100)
    lasso = models.Lasso(20 / 40, fit_intercept=False, positive=nonnegative, tol=1e-14, max_iter=10**6)
    expected = torch.from_numpy(lasso.fit(matrix.numpy(), b.numpy()).coef_)
    result = make(20, nonnegative=nonnegative)(matrix, b)
    assert relative_error(result.x, expected) < 2e-3 and result.lam == 20
    assert torch.equal(result.x != 0, expected != 0)


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_ista_never_raises_its_objective():
    A, b, _ = make_problem(20, 60, 4, correlation=0.9, dynamic_range=1)
    iterates = (te.baselines.ISTA(1.0, max_iter=steps)(A, b).x for steps in range(1, 60))
    values = [(A @ v - b).square().sum() / 2 + v.abs().sum() for v in iterates]
    assert all(after <= before + 1e-12 for before, after in itertools.pairwise(values))
    assert values[-1] < values[0]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "penalty",
    [
        te.UnnormalizedEntropyPenalty(5.0),
        te.UnnormalizedEntropyPenalty(alpha=0.5),
        te.LogSumPenalty(),
        te.ENZPenalty(),
        te.RenyiPenalty(0.5, log=True),
        te.RenyiPenalty(2.0),
    ],
    ids=repr,
)
def test_engines_reach_a_stationary_point(engine, penalty):
    found = engine(penalty, 5.0)(A, b).x
    slope = gradient(lambda v: (A @ v - b).square().sum() / 2 + 5.0 * penalty(v), found)
    assert slope[found != 0].abs().max() < 0.05 and found.count_nonzero() < 30
    assert relative_error(found, x) < 0.05


def test_irl1_reaches_a_stationary_point():
    found = te.baselines.IRL1(5.0, scale=0.5)(A, b).x
    slope = gradient(lambda v: (A @ v - b).square().sum() / 2 + 2.5 * (1 + v.abs() / 0.5).log().sum(), found)
    assert slope[found != 0].abs().max() < 1e-3 and slope.abs().max() <= 5


@pytest.mark.parametrize("make", LASSOS.values(), ids=LASSOS)
def test_path_is_warm_started(make):
    lams = [20.0, 10.0, 10.0]
    path, cold = make(1.0).path(A, b, lams), make(torch.tensor(lams))(A, b.expand(3, -1))
    assert relative_error(torch.stack([result.x for result in path]), cold.x).max() < 1e-3
    assert path[2].iterations < cold.iterations[2]  # from zero, the two would be equal


def test_algorithm_1_on_the_papers_ensemble():
    A, b, x = make_problem(k=16, batch=5, seed=7)
    assert (relative_error(te.ENZRecovery()(A, b).x, x) <= 0.05).sum() >= 4


@pytest.mark.parametrize(
    "options",
    [{"normalized": True}, {"normalized": True, "alpha": 2}, {"alpha": 0.5}, {"normalize_columns": False}],
    ids=str,
)
def test_algorithm_1_options(options):
    assert relative_error(te.ENZRecovery(**options)(A, b).x, x) < 0.05


def test_algorithm_1_is_stationary_in_the_callers_units():
    found = te.ENZRecovery(5.0, normalize_columns=False)(A, b).x
    slope = gradient(lambda v: (A @ v - b).square().sum() / 2 + 5 * te.UnnormalizedEntropyPenalty()(v), found)
    assert slope[x != 0].abs().max() < 0.05 * (A.T @ (A @ found - b))[x != 0].abs().max()


def test_algorithm_1_history_callback_and_progress(capsys):
    seen = []
    result = te.ENZRecovery(gamma=0.5, x0=x, progress=True, callback=lambda step, v: seen.append(v) or len(seen) == 3)(
        A, b
    )
    assert "callback" in result.reason and not result.converged and torch.equal(seen[-1], result.x)
    assert [step.eps for step in result.history] == [1e-2, 5e-3, 2.5e-3]
    assert_close(result.history[-1].residual_norm, float(result.residual_norm))
    assert "ENZRecovery" in capsys.readouterr().err
