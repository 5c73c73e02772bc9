"""`ENZRecovery` without a λ, against least squares on the true support."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import relative_error
from torch_enz.analysis import make_problem
from torch_enz.operators._matrices import Dense
from torch_enz.recovery.core._problem import Problem
from torch_enz.recovery.core.fits._description_length import DescriptionLength
from torch_enz.recovery.core.fits._stepwise import Stepwise


def oracle(A, b, support):
    x = b.new_zeros(A.shape[1])
    x[support] = torch.linalg.lstsq(A[:, support], b[:, None]).solution[:, 0]
    return x


def kernel(n, profile):
    places = torch.arange(float(n), dtype=torch.float64)
    return profile(places[:, None] - places)


def noisy(clean, level):
    return clean + level * clean.norm() / len(clean) ** 0.5 * torch.randn_like(clean)


MATRICES = {
    "Ricker": lambda: kernel(120, lambda t: (1 - (t / 2.5) ** 2) * torch.exp(-((t / 2.5) ** 2) / 2)),
    "decay": lambda: kernel(120, lambda t: torch.exp(-t.abs() / 8) * (t >= 0)),
    "tall": lambda: torch.randn(400, 120, dtype=torch.float64) * torch.logspace(-0.5, 0.5, 120),
    "complex": lambda: torch.randn(40, 120, dtype=torch.complex128),
}


@pytest.mark.parametrize("level", [0, 0.003, 0.08])
@pytest.mark.parametrize("name", MATRICES)
def test_it_is_the_least_squares_fit_on_the_true_support(name, level):
    A = MATRICES[name]()
    x = A.new_zeros(120)
    x[[20, 55, 90]] = torch.tensor([1.0, -0.7, 1.3], dtype=A.dtype)
    b = noisy(A @ x, level)
    result = te.ENZRecovery()(A, b)
    assert torch.equal(result.x != 0, x != 0) and result.converged
    assert_close(result.x, oracle(A, b, x != 0))
    assert float(result.noise_std) == pytest.approx(float((b - A @ x).norm()) / len(b) ** 0.5, rel=0.1, abs=1e-12)


@pytest.mark.parametrize(("dtype", "rounding"), [(torch.float64, 1e-13), (torch.float32, 1e-6)])
def test_the_papers_ensemble_without_noise_is_solved_to_rounding(dtype, rounding):
    A, b, x = make_problem(k=12, noise=0, batch=8, dtype=dtype)
    found = te.ENZRecovery()(A, b).x
    assert relative_error(found, x).max() < rounding and torch.equal(found != 0, x != 0)


def test_lam_follows_the_noise_and_names_the_run_in_the_history():
    A, _, x = make_problem(100, 200, 6, correlation=0, dynamic_range=0.3)
    sides = torch.stack([noisy(A @ x, level) for level in (0.001, 0.3)])
    result = te.ENZRecovery()(A, sides)
    assert result.lam[1] > 10 * result.lam[0]
    again = te.ENZRecovery(result.lam)(A, sides).history
    values = {step[:2]: step.objective for step in again}
    assert [step.objective for step in result.history] == pytest.approx(
        [values[s[:2]] for s in result.history], rel=0.02
    )


@pytest.mark.parametrize("rows", ["as drawn", "with zeros", "twice"])
def test_it_warns_where_no_sparse_x_explains_b(rows):
    A = torch.randn(40, 120, dtype=torch.float64)
    A = {"as drawn": A, "with zeros": torch.cat([A, 0 * A]), "twice": A.repeat(2, 1)}[rows]
    with pytest.warns(te.RecoveryWarning, match="4 of 4 problems"):
        result = te.ENZRecovery()(A, torch.randn(4, 120, dtype=torch.float64) @ A.T)
    assert (result.expected_error >= 1 / 3).all()


@pytest.mark.parametrize("level", [0, 0.02, 0.1])
def test_one_spike_in_place_of_a_burst_is_flagged(level):
    A = kernel(100, lambda t: torch.exp(-((t / 6) ** 2) / 2))
    x = A.new_zeros(100)
    x[30:35], x[60:64] = 1, -1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", te.RecoveryWarning)
        result = te.ENZRecovery()(A, noisy(A @ x, level))
    assert relative_error(result.x, x) < 0.5 or not result.converged


def test_spikes_under_an_operator_without_a_matrix(monkeypatch):
    monkeypatch.setattr(te.operators.Operator, "form_matrix", None)
    A = te.operators.Convolution(np.exp(-((np.arange(-12, 13) / 2) ** 2) / 2), 600, boundary="zero")
    x = torch.zeros(600, dtype=torch.float64)
    x[25::50] = 1 + torch.rand(12, dtype=torch.float64)
    result = te.ENZRecovery()(A, noisy(A(x), 0.02))
    assert torch.equal(result.x != 0, x != 0) and relative_error(result.x, x) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("level", "error"), [(0, 1e-10), (0.02, 0.02)])
def test_a_support_too_large_to_form_its_columns(level, error):
    A = te.operators.SubsampledDCT(2**14, torch.randperm(2**14)[:5000])
    x = torch.zeros(2**14, dtype=torch.float64)
    x[::25] = torch.randn(656, dtype=torch.float64).sign() + 0.3 * torch.rand(656)
    result = te.ENZRecovery()(A, noisy(A(x), level))
    assert relative_error(result.x, x) < error and result.x.count_nonzero() < 670 and result.converged


@pytest.mark.parametrize("penalty", [te.L1Penalty(), te.LogSumPenalty(), te.ENZPenalty()], ids=repr)
def test_lam_is_chosen_for_another_penalty_too(penalty):
    A, b, x = make_problem(40, 100, 5, dynamic_range=0.5)
    assert_close(te.ENZRecovery(penalty=penalty)(aslinearoperator(A.numpy()), b).x, oracle(A, b, x != 0))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_stepwise_regression_ends_where_brute_force_finds_no_better_move(dtype):
    A = torch.nn.functional.normalize(torch.randn(25, 12, dtype=dtype).cumsum(1), dim=0)
    b = torch.nn.functional.normalize(A[:, [2, 7, 10]].sum(1) + 0.01 * torch.randn(25, dtype=dtype), dim=0)
    one = torch.ones(1, 1, dtype=torch.float64)
    problem = Problem(Dense(A), b[None], one.expand(1, 12), one, 25, 0 * one, True)
    criterion = DescriptionLength(problem, False)

    def length(z):
        return criterion.length_of(z[None], problem.squared_residual(z[None]), 0 * one)

    found = Stepwise(criterion, False).improve(problem, oracle(A, b, [1, 3, 5, 8])[None], 0 * one)[0]
    assert found.nonzero()[:, 0].tolist() == [2, 7, 10]
    assert all(length(oracle(A, b, list(s))) >= length(found) - 1e-9 for s in itertools.combinations(range(12), 3))
