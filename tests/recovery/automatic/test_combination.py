"""The rule that combines the three estimates, and the error that it expects."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import relative_error
from torch_enz.analysis import make_problem
from torch_enz.operators._matrices import Dense
from torch_enz.recovery.automatic._combination import _CONVEX_DISCOUNT, combine
from torch_enz.recovery.core._problem import Problem
from torch_enz.recovery.core.fits._error import SparseFit
from torch_enz.recovery.core.fits._estimate import Estimate

ONE = torch.ones(1, 1, dtype=torch.float64)
PROBLEM = Problem(Dense(torch.eye(3).double()), ONE.expand(1, 3), ONE.expand(1, 3), ONE, 3, 0 * ONE, True)
SPARSE, SHRUNK, CONVEX = [1.0, 0.0, 0.0], [0.7, 0.4, 0.1], [0.5, 0.1, 0.4]


def estimate(z, predicted=1.0, variance=0.01):
    return Estimate(ONE.new_tensor([z]), variance * ONE, 0.1 * ONE, predicted * ONE)


def combined(sparse, shrunk, convex, credible=False, admissible=True):
    convex = convex._replace(prediction_error=convex.prediction_error / _CONVEX_DISCOUNT)
    return combine(
        PROBLEM,
        SparseFit(sparse, ONE.bool(), ~ONE.bool(), ONE.bool() & credible, ONE.bool()),
        shrunk,
        convex,
        ONE.bool() & admissible,
    )


def test_equal_weights_give_the_geometric_median():
    found, sparse = combined(estimate(SPARSE), estimate(SHRUNK), estimate(CONVEX))
    points = np.array([SPARSE, SHRUNK, CONVEX])
    expected = scipy.optimize.minimize(lambda x: np.sqrt(((points - x) ** 2).sum(1) + 0.01 / 4).sum(), points[0]).x
    assert_close(found.z[0].numpy(), expected, atol=1e-3, rtol=0)
    assert not sparse


@pytest.mark.parametrize("best", range(3))
def test_an_estimate_that_predicts_clearly_best_is_the_answer(best):
    estimates = [estimate(z, 1 if i == best else 10) for i, z in enumerate((SPARSE, SHRUNK, CONVEX))]
    found, sparse = combined(*estimates)
    assert_close((found.z, found.variance), estimates[best][:2])
    assert bool(sparse) == (best == 0)


@pytest.mark.parametrize("credible", [True, False])
def test_a_credible_sparse_fit_within_the_posterior_keeps_its_zeros(credible):
    shrunk = estimate([0.95, 0.05, 0.0], variance=0.02)
    found, sparse = combined(estimate(SPARSE, 10, 1e-3), shrunk, estimate(CONVEX, 10), credible)
    assert_close(found.z[0], ONE.new_tensor(SPARSE) if credible else shrunk.z[0])
    assert bool(sparse) == credible


def test_estimates_that_are_not_admissible_or_not_finite_have_no_vote():
    found, sparse = combined(estimate(SPARSE, 1e-9), estimate([math.nan] * 3), estimate(CONVEX), admissible=False)
    assert_close(found.z[0], ONE.new_tensor(CONVEX))
    assert not sparse and found.variance.isfinite()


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
