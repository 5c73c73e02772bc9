"""What every solver promises."""

import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, no_default_device, relative_error, slow_case
from torch_enz.analysis import make_problem

ENTROPY = te.UnnormalizedEntropyPenalty()
# Each takes the sizes of A and of b, since an explicit λ has units.
SOLVERS = {
    "recover": lambda a, b, **k: lambda *p: te.recover(*p, **k),
    "matrix-free": lambda a, b, **k: lambda *p: te.recover(*p, engine="matrix-free", **k),
    "ENZRecovery": lambda a, b, **k: te.ENZRecovery(gamma=0.1, **k),
    "Algorithm 1": lambda a, b, **k: te.ENZRecovery(0.03 * b * b, gamma=0.1, **k),
    "least squares": lambda a, b, **k: te.ReweightedLeastSquares(ENTROPY, 0.1 * b * b, **k),
    "shrinkage": lambda a, b, **k: te.ReweightedShrinkage(ENTROPY, 0.1 * b * b, **k),
    "ISTA": lambda a, b, **k: te.baselines.ISTA(0.2 * a * b, **k),
    "FISTA": lambda a, b, **k: te.baselines.FISTA(0.2 * a * b, **k),
    "IRL1": lambda a, b, **k: te.baselines.IRL1(0.2 * a * b, **k),
    "IHT": lambda a, b, **k: te.baselines.IHT(3, **k),
    "OMP": lambda a, b, **k: te.baselines.OMP(3, **k),
    "basis pursuit": lambda a, b, **k: te.baselines.BasisPursuit(0.1 * b, **k),
}
CLASSES = list(SOLVERS)[2:]
TUNED = [name for name in CLASSES if name != "OMP"]
A, b, x = make_problem(30, 50, 3, noise=0.005, correlation=0, dynamic_range=0.3, seed=1)


def every_solver(*slow):
    return pytest.mark.parametrize("name", [slow_case(name) if name in slow else name for name in SOLVERS])


@pytest.fixture(params=[slow_case(name) if name in ("ISTA", "Algorithm 1") else name for name in SOLVERS])
def name(request):
    return request.param


@pytest.fixture
def solve(name):
    return SOLVERS[name](1, 1)


def test_solves_on_the_device_and_reports(solve, device):
    problem = A.to(device), b.to(device)
    with no_default_device():
        result = solve(*problem)
    assert result.converged and result.reason == "converged" and result.iterations > 0
    assert result.x.device.type == device.type and relative_error(result.x.cpu(), x) < 0.02
    assert_close(result.residual_norm.cpu(), (A @ result.x.cpu() - b).norm())


@pytest.mark.parametrize(
    ("size_a", "size_b"), [(1e-6, 1e6), (1e6, 1e-6), slow_case(1e6, 1), slow_case(1e-6, 1), slow_case(1, 1e6)]
)
def test_any_units(name, solve, size_a, size_b):
    scaled = SOLVERS[name](size_a, size_b)(A * size_a, b * size_b).x
    assert relative_error(scaled * size_a / size_b, solve(A, b).x) < 1e-3


FORMS = {
    "array": lambda: A.numpy()[::-1].copy()[::-1],
    "coo": A.to_sparse,
    "scipy sparse": lambda: scipy.sparse.csc_array(A.numpy()),
    "scipy operator": lambda: aslinearoperator(A.numpy()),
    "pylops": lambda: pytest.importorskip("pylops").MatrixMult(A.numpy()),
    "object": lambda: SimpleNamespace(matvec=A.mv, rmatvec=A.T.mv),
    "functions": lambda: (lambda v: A @ v, lambda v: A.T @ v),
    "numpy functions": lambda: (lambda v: A.numpy() @ v, lambda v: A.numpy().T @ v),
}


@every_solver("shrinkage", "ISTA", "IRL1", "IHT", "Algorithm 1", "basis pursuit")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_operator(solve, form):
    found = solve(FORMS[form](), np.stack([b.numpy(), -b.numpy()])).x
    assert relative_error(found, torch.stack([x, -x])).max() < 0.02


def test_zero_and_duplicate_columns(solve):
    first = int(x.abs().argmax())
    found = solve(torch.cat([A, 0 * A[:, :1], A[:, x == 0][:, :1]], 1), b).x
    assert found[50] == 0 and relative_error(found[:50], x) < 0.02
    if not isinstance(solve, te.baselines.IHT):  # whose k would have to count both twins
        twins = solve(torch.cat([A, A[:, first, None]], 1), b).x
        assert float(twins[first] + twins[50]) == pytest.approx(float(x[first]), rel=0.03)


@pytest.mark.parametrize("name", ["recover", "matrix-free", "ENZRecovery", "IHT"])
@pytest.mark.parametrize("as_operator", [False, True])
def test_unequal_columns(solve, as_operator):
    A, b, x = make_problem(80, 120, 3, noise=0.001, correlation=0, dynamic_range=0.3)
    norms = torch.logspace(-4, 4, 120, dtype=torch.float64)
    matrix = aslinearoperator((A * norms).numpy()) if as_operator else A * norms
    assert relative_error(solve(matrix, b).x * norms, x) < 0.02


@pytest.mark.parametrize("m", [50, 200])
def test_square_and_tall(name, solve, m):
    if name == "basis pursuit":  # its bound must grow with the noise
        solve = te.baselines.BasisPursuit(0.1 * (m / 30) ** 0.5)
    A, b, x = make_problem(m, 50, 3, noise=0.005, correlation=0, dynamic_range=0.3)
    assert relative_error(solve(A, b).x, x) < 0.02


@every_solver("ISTA", "IRL1", "Algorithm 1", "basis pursuit")
def test_a_batch_is_solved_as_if_alone(name, solve):
    tolerance = solve.tol if name == "Algorithm 1" else 1e-4  # its problems share one optimizer
    other = make_problem(30, 50, 2, noise=0.01, correlation=0, dynamic_range=0.5, seed=2)
    matrices, sides = torch.stack([A, A, other.A]), torch.stack([b, 0 * b, 3 * other.b])
    result = solve(matrices, sides)
    assert not result.x[1].any() and result.iterations[1] == 0 and result.converged.all()
    for i in (0, 2):
        alone = solve(matrices[i], sides[i])
        assert relative_error(result.x[i], alone.x) < tolerance and result.reason[i] == alone.reason
    assert solve(A, b.expand(0, 30)).x.shape == (0, 50)


@every_solver("ISTA", "IRL1", "Algorithm 1", "basis pursuit")
def test_dtypes(solve):
    single = solve(A.float(), b.float()).x
    assert single.dtype == torch.float32 and relative_error(single, x) < 0.02
    assert solve(A.float(), b).x.dtype == solve(A, b.float()).x.dtype == torch.float64
    integers, truth = (3 * A).round().long(), (2 * x).round().long()
    assert relative_error(solve(integers, integers @ truth).x, truth.double()) < 0.02


def test_complex(solve):
    matrix, truth = torch.randn(30, 50, dtype=torch.complex128), x * torch.exp(1j * torch.arange(50))
    assert relative_error(solve(matrix, matrix @ truth).x, truth) < 0.02
    assert relative_error(solve(A, (A + 0j) @ truth).x, truth) < 0.02


def test_nonnegative(name):
    solve, matrix = SOLVERS[name](1, 1, nonnegative=True), torch.randn(30, 50, dtype=torch.complex128)
    assert relative_error(solve(matrix, matrix @ (x.abs() + 0j)).x, x.abs()) < 0.02
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", te.RecoveryWarning)
        assert solve(A, b).x.min() >= 0 > x.min()


@every_solver("ISTA", "IRL1", "Algorithm 1", "basis pursuit")
def test_leaves_everything_untouched(solve):
    expected, inputs = solve(A, b).x, (A.clone().requires_grad_(), b.clone().requires_grad_())
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
        with mode():
            found = solve(*inputs).x
        assert_close(found, expected)
        assert not found.requires_grad
    assert torch.equal(inputs[0], A) and torch.equal(inputs[1], b) and inputs[0].grad is None
    assert torch.equal(state, torch.get_rng_state()) and threads == torch.get_num_threads()


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ((A * math.inf, b), "A must be finite"),
        ((A, b * math.nan), "b must be finite"),
        ((A, b[1:]), r"b must have shape \(30,\).*got \(29,\)"),
        ((A.expand(2, -1, -1), b.expand(3, -1)), r"\(2, 30\).*got \(3, 30\)"),
        ((b, b), "A must have shape"),
        ((A.to("meta"), b), "one device, got A on meta and b on cpu"),
    ],
)
def test_bad_problems_are_named(solve, problem, message):
    with pytest.raises(ValueError, match=message):
        solve(*problem)


@pytest.mark.parametrize("make", [te.ENZRecovery, te.baselines.ISTA, lambda lam: te.recover(A, b, lam)])
def test_negative_levels_are_refused(make):
    with pytest.raises(ValueError, match=r"(lam|noise_norm) must be .* got -1"):
        make(-1)


@pytest.mark.parametrize("name", TUNED)
def test_spent_budget_warns_once(name):
    with pytest.warns(te.RecoveryWarning, match="2 of 2 problems") as caught:
        result = SOLVERS[name](1, 1, max_iter=3)(A, b.expand(2, -1))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not result.converged.any() and "max_iter" in result.reason[0]
    assert (result.residual_norm < b.norm()).all()


def test_host_syncs(name, solve):
    with HostSyncs() as syncs:
        result = solve(A, b)
    if name == "OMP":  # each step is checked
        assert syncs.count <= 8 + result.iterations
    elif name in ("ENZRecovery", "Algorithm 1"):  # torch.optim.LBFGS reads about 2·history + 7 scalars an iteration
        assert syncs.count <= 30 * sum(step.inner_iterations + 2 for step in result.history)
    elif name == "recover":  # each sweep of 3 steps is worth a synchronisation, and so is each refit in full precision
        assert syncs.count <= 16 + result.iterations / 3
    elif name == "matrix-free":  # the fixed synchronisations also sift the rows and diagnose the fit
        assert syncs.count <= 14 + result.iterations / 10
    else:  # the fixed synchronisations check the input and word the result
        assert syncs.count <= 8 + result.iterations / 10


def test_progress_is_shown_on_request_and_changes_nothing(name, solve, capsys):
    quiet = solve(A, b).x
    assert capsys.readouterr().err == ""
    assert torch.equal(SOLVERS[name](1, 1, progress=True)(A, b).x, quiet) and "problems" in capsys.readouterr().err


def test_real(name):
    matrix = torch.randn(20, 50, dtype=torch.complex128)
    found = SOLVERS[name](1, 1, real=True)(matrix, matrix @ (x + 0j)).x
    assert found.dtype == torch.float64 and relative_error(found, x) < 0.02


@pytest.mark.parametrize("name", [slow_case(name) if name in ("ISTA", "IRL1") else name for name in CLASSES])
def test_history_and_callback_describe_the_same_run(name):
    seen = []
    sides = torch.stack([b, 0 * b, -2 * b])
    result = SOLVERS[name](1, 1, callback=lambda step, v: seen.append((step, v)))(A, sides)
    assert sorted(step for step, _ in seen) == list(result.history)
    assert {step.problem: step.iteration for step in result.history} == {i: result.iterations[i] for i in (0, 2)}
    for step, v in seen:
        assert step.residual_norm == pytest.approx(float((A @ v - sides[step.problem]).norm()))
        assert step.enz == pytest.approx(float(te.enz(v)))
    silent = SOLVERS[name](1, 1, history=False)(A, sides)
    assert silent.history == () and torch.equal(silent.x, result.x)


@pytest.mark.parametrize("name", CLASSES)
def test_a_callback_stops_one_problem(name):
    seen = {}
    solve = SOLVERS[name](1, 1, callback=lambda step, v: seen.setdefault(step.problem, v).norm() * step.problem > 0)
    result = solve(A, b.expand(2, -1))
    assert result.converged.tolist() == [True, False] and "callback" in result.reason[1]
    assert_close(result.x[1], seen[1])
