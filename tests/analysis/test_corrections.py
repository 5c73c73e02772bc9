"""One test for each correction in docs/paper.md."""

import math

import pytest
import torch
from skimage import data, transform
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient, relative_error

A, b, x = te.analysis.make_problem(30, 60, 3, dynamic_range=1)


def test_1_the_printed_surrogate_is_unbounded_and_ours_is_not():
    far = 1e6 * torch.linalg.svd(A).Vh[-1]
    assert (A @ far).norm() < 1e-6 and te.unnormalized_entropy(x + far, 1.0) < -1e6
    assert te.UnnormalizedEntropyPenalty(1.0)(x + far) == 60


def test_2_the_surrogate_is_not_homogeneous_of_degree_one():
    assert not torch.isclose(te.unnormalized_entropy(2 * x, 50.0), 2 * te.unnormalized_entropy(x, 50.0), rtol=0.1)
    assert_close(te.unnormalized_entropy(2 * x, 2 * x.norm()), te.unnormalized_entropy(x, x.norm()))


def test_3_a_zero_start_and_a_zero_b():
    assert relative_error(te.ENZRecovery(x0=0 * x)(A, b).x, x) < 0.05
    assert te.ENZRecovery()(A, 0 * b).iterations == 0


def test_4_the_defaults_hold_in_any_units():
    assert relative_error(te.ENZRecovery()(1e5 * A, 1e-5 * b).x, 1e-10 * x) < 0.05


def test_5_denoising_has_one_data_term():
    # Two pixels at distance d: the minimiser of ½‖x − y‖² + λ·h(d) has d = d₀ + 2λ·ln d.
    found = te.denoise(torch.tensor([[0.0, 0.6]]), 0.1, lam=0.05, scale=1, eps=0, diagonals=False)
    distance = float(found.diff())
    assert distance == pytest.approx(0.6 + 0.1 * math.log(distance), abs=1e-4)


@pytest.mark.parametrize(("n", "agrees"), [(12, True), (13, False)])
def test_6_the_stability_bound_rounds_the_blocks_up(n, agrees):
    printed = math.sqrt(2 * (n - 6) / 3)
    ours = te.analysis.stability_bounds(0.5, n=n, k=3, tails=1, noise_norm=0).union
    assert ours == pytest.approx(printed) if agrees else ours > printed


def test_7_dynamic_range_is_affine_in_the_log_magnitudes():
    gaussian, rescaled = (te.analysis.make_problem(dynamic_range=d).x for d in (None, 3))
    logs = torch.stack([v[v != 0].abs().log10() for v in (gaussian, rescaled)])
    assert torch.equal(gaussian.sign(), rescaled.sign()) and logs.corrcoef()[0, 1] > 1 - 1e-12
    assert (logs[1].min(), logs[1].max()) == (0, 3)


def test_8_tuned_tv_is_far_above_the_printed_figure():
    clean = torch.from_numpy(transform.resize(data.camera(), (128, 128)))
    found = te.denoise(clean + 0.05 * torch.randn_like(clean), 0.05, "tv")
    assert -10 * (found - clean).square().mean().log10() > 28.37 + 3


@pytest.mark.parametrize("alpha", [0.1, 1])
def test_9_the_gradient_at_zero_is_zero(alpha):
    assert gradient(te.RenyiPenalty(alpha), x)[x == 0].tolist() == [0] * 57
