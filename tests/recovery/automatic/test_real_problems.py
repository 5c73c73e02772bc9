"""Small real problems, each against the Lasso with the best λ in hindsight."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch
from skimage import data, transform

import torch_enz as te
from tests.helpers import no_default_device, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
both_engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])


def measured(A, x, noise, seed=0):
    A, x = torch.as_tensor(A), torch.as_tensor(x)
    clean = x @ A.T
    errors = torch.from_numpy(np.random.default_rng(seed).normal(size=clean.shape))
    return A, clean + noise * clean.std(-1, keepdim=True) * errors, x


def best_lasso(A, b, x):
    lasso_path = pytest.importorskip("sklearn.linear_model").lasso_path
    path = lasso_path(A.numpy(), b.numpy(), eps=1e-5, alphas=25, tol=1e-3, max_iter=300)[1]
    return relative_error(torch.from_numpy(path.T), x).min()


def patch(side=12, rows=72):
    cosines = scipy.fft.dctn(data.camera()[120 : 120 + side, 230 : 230 + side] / 255, norm="ortho")
    return measured(np.random.default_rng(1).normal(size=(rows, side**2)), cosines.ravel(), 0.01)


def blurred_line():
    """In cosines, whose columns the blur weakens by up to twelve decades."""
    line = data.camera()[150, 200:328] / 255
    blur = scipy.linalg.toeplitz(np.exp(-(np.arange(128) ** 2) / 12))
    return measured(scipy.fft.dct(blur, norm="ortho"), scipy.fft.dct(line, norm="ortho"), 0.03)


def projections(side=16, angles=8):
    image = transform.resize(data.shepp_logan_phantom(), (side, side))
    pixels = np.eye(side**2).reshape(-1, side, side)
    turned = [transform.rotate(pixels.T, angle, order=1).sum(0) for angle in np.arange(angles) * 180 / angles]
    return measured(np.concatenate(turned), image.T.ravel(), 0.01)


@both_engines
@pytest.mark.parametrize("make", [patch, blurred_line])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_compressible_signals_are_shrunk_and_beat_the_lasso(make, engine, device):
    A, b, x = make()
    problem = A.to(device), b.to(device)
    with no_default_device():
        result = te.recover(*problem, engine=engine)
    assert result.kind == "shrunk" and result.converged and 0 < result.alpha <= 2
    assert relative_error(result.x.cpu(), x) < best_lasso(A, b, x)


@both_engines
@pytest.mark.parametrize("make", [patch, blurred_line])
def test_the_true_noise_norm_does_no_harm_and_is_met(make, engine):
    A, b, x = make()
    noise = (b - A @ x).norm()
    unaided, informed = te.recover(A, b, engine=engine), te.recover(A, b, noise, engine=engine)
    assert relative_error(informed.x, x) < 1.1 * relative_error(unaided.x, x)
    assert informed.converged and (A @ informed.x - b).norm() <= 1.0001 * noise


def test_a_shrunk_x_meets_a_bound_of_zero():
    A, _, x = patch()
    result = te.recover(A, A @ x, 0)
    assert result.kind == "shrunk" and result.residual_norm < 1e-11 and relative_error(result.x, x) < 0.1


@both_engines
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_image_in_pixels_is_good_and_its_error_is_known(engine):
    A, b, x = projections()
    result = te.recover(A, b, engine=engine)
    assert 1 / 3 < relative_error(result.x, x) / result.expected_error < 3
    assert relative_error(result.x, x) < best_lasso(A, b, x)


def test_spikes_under_a_wide_kernel_are_right_or_flagged():
    t, rng = np.arange(120) / 5, np.random.default_rng(2)
    spikes = np.zeros((8, 120))
    for row in spikes:
        row[rng.choice(np.arange(10, 110, 5), 4, replace=False)] = rng.uniform(0.5, 1.5, 4) * rng.choice([-1, 1], 4)
    A, b, x = measured(scipy.linalg.toeplitz((1 - t**2) * np.exp(-(t**2) / 2)), spikes, 0.1)
    result = te.recover(A, b)
    errors = relative_error(result.x, x)
    assert errors.max() < 1.3 and errors[result.converged].max() < 0.5 < errors[~result.converged].max()
    assert (errors < 0.05).sum() >= 3


def test_the_units_of_the_columns_hardly_matter():
    A, b, x = patch()
    units = 10 ** torch.empty(144, dtype=torch.float64).uniform_(-4, 4)
    assert relative_error(te.recover(A * units, b).x * units, x) < 1.2 * relative_error(te.recover(A, b).x, x)


def test_columns_that_a_barely_sees_stay_small():
    A, _, x = patch()
    A[:, 50::10] *= 1e-7
    A, b, x = measured(A, x, 0.01)
    assert te.recover(A, b).x[50::10].abs().max() < x[50::10].abs().max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_shrunk_estimates_follow_the_dtype_and_the_units(dtype):
    A, b, x = patch()
    turn = torch.exp(1j * torch.arange(144)) if dtype.is_complex else 1
    result = te.recover((1e12 * A / turn).to(dtype), (1e-12 * b).to(dtype))
    assert result.kind == "shrunk" and result.x.dtype == dtype
    assert relative_error(1e24 * result.x / turn, x) < 1.3 * relative_error(te.recover(A, b).x, x)


def test_a_batch_of_both_kinds_is_solved_as_if_alone():
    A, b, _ = patch()
    sides = torch.stack([b, A[:, [3, 70, 140]].sum(1) + 0.01 * torch.randn(72)])
    result = te.recover(A, sides)
    assert result.kind == ["shrunk", "sparse"] and result.alpha[1] == 0
    assert relative_error(result.x, torch.stack([te.recover(A, side).x for side in sides])).max() < 1e-6


def test_exact_zeros_on_request():
    A, b, _ = patch()
    found = te.recover(A, b, kind="sparse").x
    assert found.count_nonzero() < 40
    torch.testing.assert_close(found[found != 0], torch.linalg.lstsq(A[:, found != 0], b).solution)
    with pytest.raises(ValueError, match="kind must be one of"):
        te.recover(A, b, kind="dense")


@both_engines
def test_nonnegative_shrunk_estimates(engine):
    A, _, x = patch()
    A, b, x = measured(A, x.abs(), 0.01)
    signed, result = te.recover(A, b, engine=engine), te.recover(A, b, nonnegative=True, engine=engine)
    assert result.kind == "shrunk" and result.x.min() >= 0 > signed.x.min()
    assert relative_error(result.x, x) < relative_error(signed.x, x)
