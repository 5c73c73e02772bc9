import pytest
import torch

import torch_enz as te
from tests.helpers import relative_error
from torch_enz.analysis import make_problem
from torch_enz.operators import SubsampledDCT, SubsampledFourier

both_engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_hard_problems_of_the_papers_ensemble():
    A, b, x = make_problem(k=20, batch=40, seed=11)
    assert (relative_error(te.recover(A, b).x, x) <= 0.05).float().mean() >= 0.85


@both_engines
@pytest.mark.parametrize("noise_norm", [None, 0])
@pytest.mark.parametrize("decades", [0, 3, 5])
def test_noiseless_is_exact(engine, noise_norm, decades):
    A, b, x = make_problem(k=6, noise=0, dynamic_range=decades, batch=5)
    assert relative_error(te.recover(A, b, noise_norm, engine=engine).x, x).max() < 1e-9


@both_engines
def test_noise_norm_is_a_constraint(engine):
    A, b, _ = make_problem(k=10, batch=4)
    counts = []
    for fraction in (0.02, 0.2, 1.01):
        result = te.recover(A, b, fraction * b.norm(dim=1), engine=engine)
        assert (result.residual_norm <= fraction * b.norm(dim=1)).all()
        counts.append(int(result.x.count_nonzero()))
    assert counts[0] > counts[1] > counts[2] == 0


@both_engines
def test_an_impossible_noise_norm_is_reported(engine):
    A, b, _ = make_problem(60, 10, 3, noise=0.1)
    with pytest.warns(te.RecoveryWarning, match="within noise_norm"):
        result = te.recover(A, b, 0, engine=engine)
    assert relative_error(result.x, torch.linalg.lstsq(A, b).solution) < 1e-2


@both_engines
@pytest.mark.parametrize("shape", [(64, 512), (64, 128), (200, 50)])
@pytest.mark.parametrize("noise_norm", [None, 0])
def test_no_sparse_answer_is_not_trusted(engine, shape, noise_norm):
    A = torch.randn(shape, dtype=torch.float64)
    sides = torch.randn(8, shape[0], dtype=torch.float64)
    if shape[0] < shape[1]:
        sides[4:] = torch.randn(4, shape[1], dtype=torch.float64) @ A.T
    with pytest.warns(te.RecoveryWarning, match="not to be trusted"):
        result = te.recover(A, sides, noise_norm, engine=engine)
    assert not result.converged.any() and all("trusted" in reason for reason in result.reason)


@pytest.mark.parametrize("kind", [SubsampledDCT, SubsampledFourier])
def test_large_transforms_are_never_formed(kind, monkeypatch):
    n, m = 2**14, 2**11
    operator, x = kind(n, torch.randperm(n)[:m]), torch.zeros(n)
    x[torch.randperm(n)[:300]] = torch.randn(300)
    monkeypatch.setattr(te.operators.Operator, "form_matrix", None)
    b = operator(x)
    result = te.recover(operator, b + 0.01 * b.std() * torch.randn_like(b), real=True)
    assert result.x.dtype == torch.float32 and relative_error(result.x, x) < 0.01


def test_chunks_change_nothing(monkeypatch):
    A, _, x = make_problem(30, 60, 3, batch=7, dynamic_range=1)
    b = x @ A[0].T + 0.01 * torch.randn(7, 30)
    whole = te.recover(A[0], b).x
    monkeypatch.setattr("torch_enz._utils._chunks._ON_CPU", 2 * 30 * 60)
    torch.testing.assert_close(te.recover(A[0], b).x, whole)


def test_rank_deficient_matrix():
    A, _, x = make_problem(25, 80, 3, dynamic_range=1)
    repeated = A.repeat(2, 1)
    assert relative_error(te.recover(repeated, repeated @ x).x, x) < 1e-9


@pytest.mark.parametrize(("m", "k"), [(100, 60), (110, 90)])
def test_a_full_rank_matrix_needs_little_sparsity(m, k):
    A, b, x = make_problem(m, 100, k, noise=0, dynamic_range=1, batch=4)
    assert relative_error(te.recover(A, b).x, x).max() < 1e-9


@both_engines
@pytest.mark.parametrize("first", [False, True], ids=["scattered", "first"])
def test_a_sparse_x_in_noise_gets_the_least_squares_fit_on_its_support(engine, first):
    A, _, x = make_problem(k=8, batch=6, dynamic_range=1, seed=3)
    x = x.gather(1, x.abs().argsort(descending=True)) if first else x
    b = (A @ x[..., None])[..., 0] + 0.3 * torch.randn(6, 64)
    result = te.recover(A, b, engine=engine)
    assert result.kind == ["sparse"] * 6 and not result.alpha.any()
    for matrix, side, found in zip(A, b, result.x):
        assert found.count_nonzero() <= 10
        torch.testing.assert_close(found[found != 0], torch.linalg.lstsq(matrix[:, found != 0], side).solution)


def test_a_tall_problem_with_its_terms_first_keeps_exact_zeros():
    A = torch.randn(1000, 30, dtype=torch.float64)
    b = A[:, 1] - A[:, 2] + 0.05 * torch.randn(1000)
    assert te.recover(A, b).x.nonzero()[:, 0].tolist() == [1, 2]


def test_failed_searches_are_flagged():
    A, b, x = make_problem(k=24, batch=8, dynamic_range=0)
    with pytest.warns(te.RecoveryWarning, match="more measurements"):
        result = te.recover(A, b)
    assert torch.equal(result.converged, relative_error(result.x, x) < 0.1)


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_auto_turns_to_the_dense_engine_where_the_other_fails(monkeypatch):
    A, b, x = make_problem(k=13, batch=2, dynamic_range=0, seed=5)
    monkeypatch.setattr("torch_enz.recovery.automatic._blocks._pays", lambda *_: False)  # blocks would find x too
    monkeypatch.setattr("torch_enz.recovery.automatic._blocks._BLOCK", 1)
    assert relative_error(te.recover(A, b, engine="matrix-free").x, x).max() > 0.2
    for name in ("_ALWAYS", "_ALONE"):
        monkeypatch.setattr(f"torch_enz.recovery.automatic._prepare.{name}", 0)
    assert relative_error(te.recover(A, b).x, x).max() < 0.1
