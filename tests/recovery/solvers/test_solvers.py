"""The solvers with an explicit λ, against independent answers."""

import itertools

import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, gradient, relative_error
from torch_enz.analysis import make_problem
from torch_enz.operators._base import Diagonal
from torch_enz.operators._matrices import Dense
from torch_enz.recovery.core._problem import Problem
from torch_enz.recovery.solvers._quasi_newton import minimise, preconditioner

A, b, x = make_problem(40, 100, 6, dynamic_range=1)


def paper_lam(b):
    return 5e-3 * b.norm(dim=-1) ** 2 / b.shape[-1] ** 0.5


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
    for lam in (None, paper_lam(b)):
        assert (relative_error(te.ENZRecovery(lam)(A, b).x, x) <= 0.05).sum() >= 4


@pytest.mark.parametrize(
    "options",
    [{"normalized": True}, {"normalized": True, "alpha": 2}, {"alpha": 0.5}, {"normalize_columns": False}],
    ids=str,
)
def test_algorithm_1_options(options):
    for lam in (None, paper_lam(b)):
        assert relative_error(te.ENZRecovery(lam, **options)(A, b).x, x) < 0.05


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


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_preconditioner_is_a_square_root_of_the_inverse_hessian(dtype):
    matrix, curvatures, one = torch.randn(6, 15, dtype=dtype), torch.logspace(-3, 3, 15).double(), torch.ones(1, 1)
    P = preconditioner(Problem(Dense(matrix), matrix[:, 0], one, one, 6, one, True), curvatures[None])
    inverse = P(P.adjoint(torch.eye(15, dtype=dtype)[:, None]))[:, 0].T
    assert_close(inverse, torch.linalg.inv(matrix.mH @ matrix + curvatures.diag()))


def test_one_optimizer_serves_problems_of_any_scale_beside_one_that_is_not_finite():
    targets = torch.randn(4, 9, dtype=torch.float64) * torch.tensor([[1e-6], [1.0], [1e6], [torch.nan]])
    curvatures = 1 + torch.rand(4, 9, dtype=torch.float64)

    def objective(z):
        return (curvatures * (z - targets) ** 2).sum(1, keepdim=True) / 2, curvatures * (z - targets)

    found = minimise(objective, 0 * curvatures, Diagonal(curvatures**0), 12, 0 * curvatures[:, :1])[0]
    assert relative_error(found[:3], targets[:3]).max() < 1e-4 and not found[3].any()


def test_algorithm_1_stops_each_problem_of_a_batch_on_its_own():
    sides = torch.stack([b, b, 1e6 * torch.randn(40, dtype=torch.float64)])
    result = te.ENZRecovery(paper_lam(sides), callback=lambda step, _: (step.problem, step.iteration) == (1, 2))(
        A, sides
    )
    assert result.iterations[1] == 2 < result.iterations[0] and result.converged.tolist() == [True, False, True]
    assert relative_error(result.x[0], te.ENZRecovery(paper_lam(b))(A, b).x) < 1e-3
    expected = [(problem, i + 1) for problem, count in enumerate(result.iterations) for i in range(count)]
    assert [step[:2] for step in result.history] == expected


@pytest.mark.slow
def test_algorithm_1_synchronises_for_a_batch_about_as_often_as_for_one_problem():
    A, b, _ = make_problem(k=16, batch=100, seed=3)
    counts = []
    for problem in ((A[0], b[0]), (A, b)):
        with HostSyncs() as syncs:
            te.ENZRecovery(paper_lam(problem[1]))(*problem)
        counts.append(syncs.count)
    assert counts[1] <= 2 * counts[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_algorithm_1_never_forms_a_large_operator(dtype, monkeypatch):
    operator, x = te.operators.SubsampledDCT(2048, torch.randperm(2048)[:300]), torch.zeros(2, 2048, dtype=dtype)
    x[0, ::60], x[1, 7::100] = 1, -30
    monkeypatch.setattr(te.operators.Operator, "form_matrix", None)
    for lam, error in ((paper_lam(operator(x)), 0.02), (None, 1e-5)):
        result = te.ENZRecovery(lam)(operator, operator(x))
        assert result.x.dtype == dtype and relative_error(result.x, x).max() < error


@pytest.mark.parametrize("nonnegative", [False, True])
def test_algorithm_1_with_the_l1_norm_is_the_lasso(nonnegative):
    matrix = A * torch.logspace(-0.5, 0.5, 100)
    expected = te.baselines.FISTA(20, nonnegative=nonnegative)(matrix, b).x
    result = te.ENZRecovery(20, penalty=te.L1Penalty(), nonnegative=nonnegative, tol=1e-5, max_iter=300)(matrix, b)
    assert relative_error(result.x, expected) < 2e-3


@pytest.mark.parametrize("tol", [1e-5, 1e-7])
def test_one_tight_tolerance_is_enough(tol):
    assert te.ENZRecovery(paper_lam(b), tol=tol)(A, b).converged


class CappedL1(te.SeparablePenalty):
    def cost(self, z):
        return z.clamp(max=1)

    def cost_slope(self, z):
        return (z < 1).to(z.dtype)


@pytest.mark.parametrize(
    "solver",
    [*ENGINES, te.ENZRecovery, te.baselines.ISTA, te.baselines.FISTA, te.baselines.IRL1],
    ids=lambda s: s.__name__,
)
def test_a_penalty_that_is_flat_beyond_a_small_scale_reaches_the_true_support(solver):
    penalty = CappedL1(0.15)
    found = solver(lam=0.4, penalty=penalty)(A, b).x
    oracle = x.clone()
    oracle[x != 0] = torch.linalg.lstsq(A[:, x != 0], b[:, None]).solution[:, 0]
    ours, its = ((A @ v - b).square().sum() / 2 + 0.4 * penalty(v * (v.abs() > 1e-2)) for v in (found, oracle))
    assert ours < 1.01 * its and relative_error(found, oracle) < 0.01


@pytest.mark.parametrize("k", [1, 5, 20])
def test_omp_agrees_with_scikit_learn(k):
    models = pytest.importorskip("sklearn.linear_model")
    norms = A.norm(dim=0)
    expected = torch.from_numpy(models.orthogonal_mp((A / norms).numpy(), b.numpy(), n_nonzero_coefs=k)) / norms
    result = te.baselines.OMP(k)(A, b)
    assert_close(result.x, expected)
    assert result.iterations == k and result.converged


def test_omp_stops_at_an_exact_fit():
    result = te.baselines.OMP(30)(A, A @ x)
    assert_close(result.x, x)
    assert result.iterations < 10


def test_nonnegative_omp_with_room_for_every_column_is_nnls():
    matrix = torch.rand(3, 30, 20, dtype=torch.float64)
    sides = matrix.sum(2) * torch.rand(3, 30)
    found = te.baselines.OMP(20, nonnegative=True)(matrix, sides).x
    for one, side, answer in zip(matrix, sides, found):
        assert_close(answer, torch.from_numpy(scipy.optimize.nnls(one, side)[0]))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_basis_pursuit_agrees_with_a_linear_program(nonnegative):
    matrix = A[:20] * torch.logspace(-0.5, 0.5, 100)
    side = matrix @ x.abs()
    columns = matrix if nonnegative else torch.cat([matrix, -matrix], 1)
    best = scipy.optimize.linprog(torch.ones(columns.shape[1]), A_eq=columns, b_eq=side)
    result = te.baselines.BasisPursuit(tol=1e-7, nonnegative=nonnegative)(matrix, side)
    assert result.residual_norm < 1e-6 * side.norm()
    assert result.history[-1].objective == pytest.approx(best.fun, rel=1e-5) == float(result.x.abs().sum())


def test_basis_pursuit_with_a_bound_is_the_lasso_with_that_residual():
    lassos = te.baselines.FISTA(torch.tensor([3.0, 30.0]))(A, b.expand(2, -1))
    bounds = torch.cat([lassos.residual_norm, 2 * b.norm()[None]])
    found = te.baselines.BasisPursuit(bounds)(A, b.expand(3, -1)).x
    assert relative_error(found[:2], lassos.x).max() < 1e-4 and not found[2].any()


@pytest.mark.parametrize("columns", [torch.arange(10), x != 0], ids=["far", "near"])
def test_basis_pursuit_says_when_no_x_is_within_the_bound(columns):
    with pytest.warns(te.RecoveryWarning, match="raise noise_norm"):
        assert not te.baselines.BasisPursuit(max_iter=1000)(A[:, columns], b).converged
