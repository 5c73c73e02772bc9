"""Groups and a shared support, against least squares on the true support."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import no_default_device, relative_error

ENGINES = ["dense", "matrix-free"]
SIXES = torch.arange(300) // 6


def noisy(clean, level):
    noise = torch.randn_like(clean)
    return clean + noise * level * clean.norm() / noise.norm()


def grouped(labels=SIXES, active=5, noise=0.05, dtype=torch.float64, m=60, sides=()):
    A = torch.randn(m, len(labels), dtype=dtype)
    chosen = labels.unique()[torch.randperm(len(labels.unique()))[:active]]
    x = torch.randn(*sides, len(labels), dtype=dtype) * torch.isin(labels, chosen)
    return A, noisy(x @ A.T, noise), x


def shared(active=28, sides=10, **options):
    return grouped(torch.arange(300), active, sides=(sides,), **options)


def oracle(A, b, x):
    support, fit = torch.atleast_2d(x).ne(0).any(0), torch.zeros_like(x)
    fit[..., support] = b @ torch.linalg.pinv(A[:, support]).T
    return fit


def error(found, x):
    return float((found - x).norm() / x.norm())


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize(("make", "structure"), [(grouped, {"groups": SIXES}), (shared, {"joint": True})])
def test_is_least_squares_on_the_true_support(make, structure, dtype, engine):
    A, b, x = make(dtype=dtype)
    with no_default_device():
        result = te.recover(A, b, engine=engine, **structure)
    assert result.x.dtype == dtype and torch.equal(result.x != 0, x != 0) and result.converged.all()
    assert error(result.x, oracle(A, b, x)) < 1e-3
    assert 1 / 3 < result.expected_error.max() / error(result.x, x) < 3


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_without_noise_the_answer_is_exact(engine, dtype):
    A, b, x = grouped(noise=0, dtype=dtype)
    result = te.recover(A, b, groups=SIXES, engine=engine)
    assert torch.equal(result.x != 0, x != 0) and error(result.x, x) < 1000 * torch.finfo(dtype).eps


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("joint", [False, True])
def test_a_known_sign_recovers_more(engine, joint):
    A, _, x = shared(34, 3) if joint else grouped(active=8)
    options = {"joint": True} if joint else {"groups": SIXES}
    found = te.recover(A, noisy(x.abs() @ A.T, 0.01), nonnegative=True, engine=engine, **options).x
    assert found.min() == 0 and error(found, x.abs()) < 0.04


def test_groups_may_be_unequal_scattered_and_named():
    labels = torch.randint(60, (300,))
    A, b, x = grouped(labels)
    found = te.recover(A, b, groups=labels).x
    assert_close(found, oracle(A, b, x))
    for other in ([f"gene {label}" for label in labels], 1000 - 7 * labels.numpy(), labels.double()):
        assert_close(te.recover(A, b, groups=other).x, found)


def test_each_problem_of_a_batch_has_its_own_groups_unless_joint():
    A, b, x = map(torch.stack, zip(grouped(), grouped(active=2)))
    assert_close(te.recover(A, b, groups=SIXES).x, torch.stack([*map(oracle, A, b, x)]))
    A, b, x = grouped(active=8, sides=(4,), noise=0.02)
    assert_close(te.recover(A, b.T, groups=SIXES, joint=True).x.T, oracle(A, b, x))


def test_right_hand_sides_keep_their_own_matrix_scale_and_noise():
    x, A = shared(24, 6)[2], torch.randn(6, 60, 300, dtype=torch.float64)
    x *= torch.logspace(-6, 6, 6)[:, None]
    x[2] = 0
    b = torch.stack([noisy(own @ row, level) for own, row, level in zip(A, x, (0.001, 0.2, 0, 0.05, 0.01, 0.02))])
    result = te.recover(A, b, joint=True)
    assert_close(result.x, torch.stack([*map(oracle, A, b, x)]))


@pytest.mark.parametrize("engine", ENGINES)
def test_right_hand_sides_may_have_different_masks(engine):
    A, b, x = shared(20)
    mask = torch.rand_like(b) < 0.15
    result = te.recover(A, np.ma.masked_array(b + 100 * mask, mask), joint=True, engine=engine)
    assert error(result.x, torch.stack([oracle(A[~out], row[~out], x[0]) for row, out in zip(b, mask)])) < 1e-3
    assert result.noise_std.mean() == pytest.approx(float((b - x @ A.T).std()), rel=0.1)


def test_noise_that_is_alike_across_right_hand_sides_adds_no_rows():
    A, _, x = shared(5, 60)
    noise = torch.randn(60, 3, dtype=torch.float64) @ torch.randn(3, 60, dtype=torch.float64)
    found = te.recover(A, x @ A.T + 0.1 * noise, joint=True, kind="sparse").x
    assert torch.equal(found != 0, x != 0)


def test_a_large_joint_batch_is_not_cut_into_chunks():
    A, b, x = shared(40, 130, noise=0.2)
    assert_close(te.recover(A, b, joint=True).x, oracle(A, b, x))


@pytest.mark.parametrize("joint", [False, True])
def test_outliers_are_found_with_the_structure(joint):
    A, b, x = shared(26, m=70, noise=0.01) if joint else grouped(m=70, noise=0.01)
    wrong = torch.rand_like(b).argsort(-1) < 3
    result = te.recover(A, b + 30 * wrong, groups=None if joint else SIXES, joint=joint, outliers=True)
    assert result.outliers[wrong].all() and error(result.x, x) < 0.02


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["auto", "sparse"])
def test_a_bound_is_met_even_if_it_is_too_tight(kind, engine):
    A, b, x = grouped()
    bound = 0.5 * (b - A @ x).norm()
    result = te.recover(A, b, bound, groups=SIXES, kind=kind, engine=engine)
    assert result.residual_norm <= 1.001 * bound and error(result.x, x) < 0.15


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_groups_of_falling_size_are_shrunk_unless_zeros_are_asked_for():
    A, scales = torch.randn(100, 300, dtype=torch.float64), (1.0 + torch.randperm(50)[SIXES]) ** -1.3
    x = torch.randn(6, 300, dtype=torch.float64) * scales
    shrunk, sparse = (te.recover(A, x @ A.T, groups=SIXES, kind=kind) for kind in ("auto", "sparse"))
    assert "shrunk" in shrunk.kind and error(shrunk.x, x) < error(sparse.x, x) < error(
        te.recover(A, x @ A.T, kind="sparse").x, x
    )
    assert sparse.x.view(6, 50, 6).count_nonzero(2).unique().tolist() == [0, 6]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["auto", "sparse"])
def test_too_many_groups_are_flagged(engine, kind):
    A, b, _ = grouped(active=20)
    with pytest.warns(te.RecoveryWarning, match="not to be trusted"):
        assert not te.recover(A, b, groups=SIXES, engine=engine, kind=kind).converged


def test_dependent_columns_of_a_group_get_the_least_norm():
    A, _, x = grouped(m=80)
    A = A.view(80, 50, 6)
    A = (A - A.mean(2, keepdim=True)).flatten(1)
    b = noisy(A @ x, 0.02)
    found = te.recover(A, b, groups=SIXES).x
    assert torch.equal(found != 0, x != 0) and error(A @ found, A @ oracle(A, b, x)) < 1e-8 and found.norm() < x.norm()


def test_faint_noise_in_float32():
    A, b, x = grouped(active=3, noise=1e-3, dtype=torch.float32, sides=(12,))
    assert torch.equal(te.recover(A, b, groups=SIXES, engine="matrix-free").x != 0, x != 0)


@pytest.mark.parametrize("engine", ENGINES)
def test_zero_columns_stay_zero(engine):
    A, b, x = grouped()
    A[:, x == 0] *= torch.rand(270) < 0.7
    assert error(te.recover(A, b, groups=SIXES, engine=engine).x, oracle(A, b, x)) < 1e-3
    with pytest.warns(te.RecoveryWarning):
        assert not te.recover(0 * A, b, groups=SIXES, engine=engine).x.any()


def test_a_large_fourier_problem():
    n, labels = 8192, torch.arange(8192) // 16
    A, x = te.operators.SubsampledFourier(n, torch.randperm(n)[:1500]), torch.randn(n, dtype=torch.complex64)
    x *= torch.isin(labels, torch.randperm(512)[:55])
    assert relative_error(te.recover(A, noisy(A(x), 0.02), groups=labels).x, x) < 0.035


def test_the_gradient_is_that_of_least_squares():
    A, b, x = shared(20, 4)
    b.requires_grad_()
    found = te.recover(A, b, joint=True, differentiable=True).x
    assert_close(*(torch.autograd.grad((fit * x).sum(), b)[0] for fit in (found, oracle(A, b, x))))


def test_lone_columns_and_one_right_hand_side_are_no_structure():
    A, b, _ = te.analysis.make_problem(k=8)
    assert torch.equal(te.recover(A, b, groups=range(512), joint=True).x, te.recover(A, b).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1, 2]}, r"one label for each of the 4 columns.*got shape \(3,\)"),
        ({"groups": 2}, r"one label for each of the 4 columns.*got shape \(\)"),
        ({"groups": [[0, 1], [2, 3]]}, r"got shape \(2, 2\)"),
        ({"groups": [[0], [1, 2, 3]]}, "lists of different lengths"),
        ({"groups": [0, 0, np.nan, 1]}, "integers or strings, got nan"),
        ({"groups": [0, 0, None, 1]}, "integers or strings, got None"),
        ({"unpenalized": [1, 4]}, "names column 4, but the columns are numbered from 0 to 3"),
        ({"unpenalized": [0.5]}, "column indices or a boolean mask"),
        ({"unpenalized": [True, False]}, r"must have shape \(4,\), got \(2,\)"),
        ({"unpenalized": [0, 1, 2]}, "fit all 3 measurements by themselves"),
        ({"unpenalized": [0, 0, 1, 0]}, "may be a mask or the indices 0 and 1"),
        ({"joint": "rows"}, "joint must be True or False"),
    ],
)
def test_what_does_not_fit_the_matrix_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        te.recover(torch.randn(3, 4), torch.randn(3), **options)
