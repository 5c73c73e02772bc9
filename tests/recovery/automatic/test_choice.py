"""The choice between the sparse fit and the posterior means, and the error that the answer expects."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import relative_error
from torch_enz.analysis import make_problem


@pytest.mark.parametrize("kind", ["auto", "sparse"])
def test_noisy_dynamics_give_their_equations_without_a_warning(kind):
    def flow(_, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    times = np.arange(0, 10, 0.002)
    states = scipy.integrate.solve_ivp(flow, (0, 10), [-8, 7, 27], t_eval=times, rtol=1e-9).y.T
    states += 0.005 * states.std() * np.random.default_rng(3).normal(size=states.shape)
    library = pytest.importorskip("sklearn.preprocessing").PolynomialFeatures(3).fit_transform(states)
    result = te.recover(library, np.gradient(states[:, 1], times, edge_order=2), kind=kind)
    assert result.converged and result.x.nonzero()[:, 0].tolist() == [1, 2, 6]
    assert_close(result.x[[1, 2, 6]], torch.tensor([28.0, -1, -1]).double(), rtol=0.05, atol=0)


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_spikes_under_a_slow_decay_are_not_smeared():
    rng = np.random.default_rng(4)
    A, x = np.tril(scipy.linalg.toeplitz(0.95 ** np.arange(200))), 1.0 * rng.poisson(0.02, (4, 200))
    b = x @ A.T + 0.2 * rng.normal(size=x.shape)
    plain = torch.tensor(np.array([scipy.optimize.nnls(A, side)[0] for side in b]))
    found = te.recover(A, b, nonnegative=True).x
    assert relative_error(found, torch.tensor(x)).mean() < 0.5 * relative_error(plain, torch.tensor(x)).mean()


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_no_answer_fits_worse_than_a_trusted_sparse_fit_by_more_than_shrinking_explains():
    A = torch.randn(200, 40, dtype=torch.float64).cumsum(1)
    x = torch.randn(16, 40, dtype=torch.float64) * torch.arange(1.0, 41) ** -torch.linspace(1, 3, 16)[:, None]
    b = x @ A.T + 0.05 * torch.randn(16, 200)
    chosen, sparse = te.recover(A, b), te.recover(A, b, kind="sparse")
    assert "shrunk" in chosen.kind and sparse.converged.sum() > 8
    shrinking = 1 + 2 * sparse.x.count_nonzero(1) / 200
    assert (chosen.residual_norm**2 <= shrinking * sparse.residual_norm**2)[sparse.converged].all()


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
def test_bumps_under_a_kernel_are_seldom_taken_for_spikes_and_then_flagged():
    t = torch.arange(120.0, dtype=torch.float64)
    A, x = (
        torch.exp(-((t[:, None] - t) ** 2) / 18),
        torch.exp(-((t[:, None] - torch.tensor([30, 85])) ** 2) / 12).sum(1),
    )
    result = te.recover(A, A @ x + 0.05 * torch.randn(8, 120), nonnegative=True)
    right = relative_error(result.x, x) < 0.4
    assert right.sum() >= 6 and not result.converged[~right].any()


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_the_expected_error_follows_the_true_one_over_decades(engine):
    A, _, spikes = make_problem(80, 200, 6, correlation=0, dynamic_range=None, batch=12, seed=4)
    power_law = (
        torch.randn(6, 200).sign() * (torch.rand(6, 200).argsort(1) + 1.0) ** -torch.linspace(0.3, 2, 6)[:, None]
    )
    x = torch.cat([spikes[:6], power_law])
    clean = (A @ x[..., None])[..., 0]
    sigma = clean.std(1) * torch.cat([torch.logspace(-4, -1, 6), torch.full((6,), 0.02)])
    result = te.recover(A, clean + sigma[:, None] * torch.randn(12, 80), engine=engine)
    errors = relative_error(result.x, x)
    off = (errors / result.expected_error).log().abs().exp()
    assert errors.max() > 1000 * errors.min() and (off < 3).float().mean() > 0.9 and off.max() < 4
    assert torch.equal(result.converged, result.expected_error < 1 / 3) and not result.converged.all()
    assert_close(result.noise_std[:6], sigma[:6], rtol=0.3, atol=0)
    assert_close(result.lam, result.noise_std**2)


def test_the_warning_and_each_reason_give_the_expected_error():
    A, b = torch.randn(40, 100, dtype=torch.float64), torch.randn(3, 40, dtype=torch.float64)
    with pytest.warns(te.RecoveryWarning, match="3 of 3 problems") as caught:
        result = te.recover(A, b)
    assert f"at worst, the expected error is {result.expected_error.max():.0%}" in str(caught[0].message)
    assert all(f"{error:.0%}" in reason for error, reason in zip(result.expected_error, result.reason))


def test_the_noise_level_is_in_the_callers_units_where_its_square_is_out_of_range():
    A, b, x = make_problem(k=5, dynamic_range=1, dtype=torch.float32)
    sigma = (b - A @ x).norm() / 8
    assert float(te.recover(A, 1e-25 * b).noise_std) == pytest.approx(1e-25 * float(sigma), rel=0.2, abs=0)
    assert float(te.recover(A, b, 2 * b.norm()).noise_std) == pytest.approx(float(b.norm()) / 8)
