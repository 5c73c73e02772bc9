"""Rows that are no measurements, and gross errors."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import no_default_device, relative_error
from torch_enz.analysis import make_problem

A, b, x = make_problem(50, 100, 5, noise=0.05, correlation=0, dynamic_range=0.3)
WRONG = [3, 17, 40]
PADDED = {
    "zero rows": (torch.cat([0 * A, A, 0 * A]), torch.cat([0 * b, b, 0 * b])),
    "zero rows with noise": (torch.cat([A, 0 * A]), torch.cat([b, 9 * b.flip(0)])),
    "all repeated": (A.repeat(4, 1), b.repeat(4)),
    "some repeated, some negated": (torch.cat([A, A[:20], -A[10:45]]), torch.cat([b, b[:20], -b[10:45]])),
}


@pytest.mark.parametrize("form", [torch.clone, scipy.sparse.csr_array, lambda M: aslinearoperator(M.numpy())])
@pytest.mark.parametrize("padding", PADDED)
def test_zero_rows_and_copies_change_nothing(padding, form):
    matrix, side = PADDED[padding]
    result = te.recover(form(matrix), side)
    assert_close(result.x, te.recover(A, b).x)
    assert_close(result.residual_norm, (matrix @ result.x - side).norm())


@pytest.mark.parametrize("padding", PADDED)
def test_noise_norm_bounds_all_the_rows(padding):
    matrix, side = PADDED[padding]
    noise = (matrix @ x - side).norm()
    result = te.recover(matrix, side, noise)
    assert result.residual_norm <= noise and torch.equal(result.x != 0, x != 0)


def test_noise_in_zero_rows_can_put_noise_norm_out_of_reach():
    with pytest.warns(te.RecoveryWarning, match="raise noise_norm"):
        te.recover(torch.cat([A, 0 * A]), torch.cat([A @ x, b]), 0.5 * b.norm())


def test_replicates_count_also_where_some_agree_by_chance():
    design = (torch.rand(2000, 5) < 0.5).double()
    labels = torch.bernoulli(0.6 * design[:, 0] + 0.3 * design[:, 1])
    found = te.recover(design, labels, kind="sparse").x
    assert_close(found, torch.cat([torch.linalg.lstsq(design[:, :2], labels).solution, found.new_zeros(3)]))


def test_copies_go_and_replicates_stay():
    matrix, side = A.repeat(2, 1), torch.cat([b, A @ x + 0.1 * torch.randn(50)])
    assert_close(te.recover(matrix.repeat(3, 1), side.repeat(3)).x, te.recover(matrix, side).x)


def test_an_empty_batch_has_no_outliers():
    assert te.recover(A, b.expand(0, 50), outliers=True).outliers.shape == (0, 50)


def test_a_few_distinct_rows_without_noise_are_fitted_exactly():
    design = torch.eye(2).repeat(5, 1)
    assert_close(te.recover(design, design @ torch.tensor([2.0, -1.0])).x, torch.tensor([2.0, -1.0]))


def test_masked_k_space_is_its_samples():
    mask, signal = torch.rand(128) < 0.4, torch.zeros(128, dtype=torch.complex128).index_fill(0, torch.tensor(WRONG), 1)
    fourier = torch.fft.fft(torch.eye(128, dtype=torch.float64), norm="ortho")
    spectrum = mask * (fourier @ signal + 0.02 * torch.randn_like(signal))
    assert_close(te.recover(mask[:, None] * fourier, spectrum).x, te.recover(fourier[mask], spectrum[mask]).x)


def test_a_matrix_of_zeros_is_flagged():
    with pytest.warns(te.RecoveryWarning, match="not to be trusted"):
        assert not te.recover(0 * A, b).x.any()


@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
@pytest.mark.parametrize(("m", "noise", "size"), [(60, 0.02, 3), (60, 0, 3), (60, 0.02, 1e7), (300, 0.02, 1)])
def test_outliers_are_found_and_left_out(engine, m, noise, size, device):
    A, b, _ = (part.to(device) for part in make_problem(m, 100, 4, noise=noise, correlation=0, dynamic_range=0.3))
    spoiled = b.clone()
    spoiled[WRONG] += size * b.std() * b.new_tensor([1, -2, 1.5])
    with no_default_device():
        result = te.recover(A, spoiled, outliers=True, engine=engine)
    assert result.outliers.nonzero()[:, 0].tolist() == WRONG
    without = te.recover(A[~result.outliers], b[~result.outliers], engine=engine)
    assert_close((result.x, result.residual_norm), (without.x, without.residual_norm))


def test_outliers_in_columns_beside_a_clean_problem_and_a_mask():
    sides = np.ma.masked_array(np.stack([b, b], 1))
    sides[WRONG, 1] += 50
    sides[0, 1] = np.ma.masked
    result = te.recover(A, sides, outliers=True)
    assert result.outliers.nonzero().tolist() == [[row, 1] for row in WRONG]
    assert_close(result.x[:, 0], te.recover(A, b).x)
    assert te.recover(A, b).outliers is None


def test_a_complex_outlier_is_one_entry_of_a_real_problem():
    matrix = torch.randn(45, 100, dtype=torch.complex128)
    side = matrix @ (x.abs() + 0j) + 0.03 * torch.randn(45, dtype=torch.complex128)
    side[WRONG] += 20j
    result = te.recover(matrix, side, nonnegative=True, outliers=True)
    assert result.outliers.nonzero()[:, 0].tolist() == WRONG and relative_error(result.x, x.abs()) < 0.02
