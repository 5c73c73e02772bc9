"""Columns that are always fitted, against least squares on them and the true support."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import no_default_device
from tests.recovery.automatic.test_structure import ENGINES, SIXES, error, grouped, oracle, shared

FREE = list(range(0, 300, 20))


def with_covariates(dtype=torch.float64):
    """Some covariates are huge, and some far below the noise."""
    A, x = torch.randn(70, 300, dtype=dtype), torch.zeros(300, dtype=dtype)
    x[FREE], x[5::37] = torch.logspace(-4, 2, 15).to(dtype) * (-1) ** torch.arange(15), 1
    return A, A @ x + 0.05 * torch.randn(70, dtype=dtype), x


def check(found, A, b, x):
    """Least squares on a support that holds the true one, and at most the few weak entries that noise can add."""
    assert found[x != 0].all() and found[x == 0].count_nonzero() <= 3 and found[x == 0].abs().max() < 0.05
    assert error(found, oracle(A, b, found)) < 1e-5


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("as_operator", [False, True])
def test_is_least_squares_on_the_covariates_and_the_support(engine, dtype, as_operator):
    A, b, x = with_covariates(dtype)
    with no_default_device():
        result = te.recover((A.matmul, A.mH.matmul) if as_operator else A, b, unpenalized=FREE, engine=engine)
    check(result.x, A, b, x)
    unbiased = result.residual_norm / (70 - result.x.count_nonzero()).sqrt()
    assert result.x.dtype == dtype and result.noise_std == pytest.approx(float(unbiased), rel=1e-2)


def test_they_may_be_negative_where_the_rest_may_not():
    A, b, x = with_covariates()
    check(te.recover(A, b, unpenalized=FREE, nonnegative=True).x, A, b, x)


def test_indices_masks_and_sparse_matrices_agree():
    A, b, x = with_covariates()
    mask = np.isin(np.arange(300), FREE)
    for named in (mask, torch.tensor(FREE) - 300, range(0, 300, 20), FREE * 2, set(FREE)):
        check(te.recover(scipy.sparse.csr_array(A.numpy()), b, unpenalized=named).x, A, b, x)


def test_copies_share_a_coefficient_and_a_penalized_copy_gets_none():
    A, b, x = with_covariates()
    found = te.recover(torch.cat([A, A[:, [280, 260]]], 1), b, unpenalized=[*FREE, 300]).x
    assert found[301] == 0 and found[300] == pytest.approx(float(x[280]) / 2, rel=1e-3)


def test_with_a_matrix_for_each_problem():
    A, b, x = map(torch.stack, zip(with_covariates(), with_covariates()))
    for own in zip(te.recover(A, b, unpenalized=FREE).x, A, b, x):
        check(*own)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("joint", [False, True])
def test_a_baseline_under_a_structured_x(joint, engine):
    A, b, x = shared(m=64) if joint else grouped(m=64)
    baseline = torch.linspace(-1, 1, 64, dtype=A.dtype)[:, None] ** torch.arange(4)
    levels = 1000 * torch.randn(*x.shape[:-1], 4, dtype=A.dtype)
    A, b, x = torch.cat([baseline, A], 1), b + levels @ baseline.T, torch.cat([levels, x], -1)
    labels = None if joint else torch.cat([SIXES[:4], SIXES])
    found = te.recover(A, b, groups=labels, joint=joint, unpenalized=range(4), engine=engine).x
    assert_close(found, oracle(A, b, x), atol=1e-3, rtol=0)


def test_they_are_fitted_even_if_nothing_else_is_needed():
    A, b = torch.randn(30, 5, dtype=torch.float64), torch.randn(30, dtype=torch.float64)
    b += A[:, :2].sum(1) * 10
    assert_close(te.recover(A, b, unpenalized=range(5)).x, torch.linalg.lstsq(A, b).solution)
    assert_close(te.recover(A, b, 2 * b.norm(), unpenalized=[0, 1]).x, oracle(A, b, (torch.arange(5) < 2).double()))
    with pytest.warns(te.RecoveryWarning, match="no x was found within noise_norm"):
        te.recover(A, b, 0.1, unpenalized=range(5))


def test_a_large_baseline_does_not_hide_a_failure():
    A = torch.randn(60, 300, dtype=torch.float64)
    with pytest.warns(te.RecoveryWarning, match="not to be trusted"):
        te.recover(A, A @ torch.randn(300, dtype=A.dtype) + 1e4 * A[:, 0], unpenalized=0)


def test_covariates_that_the_data_cannot_tell_apart_are_flagged():
    A, b, _ = te.analysis.make_problem(k=4, noise=0.02)
    A[:, 1] = A[:, 0] + 1e-6 * A[:, 1]
    with pytest.warns(te.RecoveryWarning, match="not to be trusted"):
        te.recover(A, b, unpenalized=[0, 1])


def test_outliers_and_the_gradient():
    A, b, _ = with_covariates()
    b[:2] += 20
    result = te.recover(A, b.requires_grad_(), unpenalized=FREE, outliers=True, differentiable=True)
    assert result.outliers.nonzero().tolist() == [[0], [1]]
    assert_close(*(torch.autograd.grad(fit.sum(), b)[0] for fit in (result.x, oracle(A[2:], b[2:], result.x))))
