import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import Operations
from torch_enz.imaging.priors._trace import solve_chain

RANDOM = np.random.default_rng(0)
STEPS = np.repeat(RANDOM.normal(size=10), 60)
NOISY = STEPS + RANDOM.normal(0, 0.2, STEPS.shape)


@pytest.mark.parametrize("length", [1, 2, 7, 16])
def test_cyclic_reduction_against_a_dense_solver(length):
    own, links, right = torch.rand(3, length, dtype=torch.float64) + 0.1
    links[-1], difference = 0, torch.eye(length, dtype=torch.float64).diff(dim=0)
    matrix = own.diag() + difference.T @ links[:-1].diag() @ difference
    assert_close(solve_chain(own, links, right), torch.linalg.solve(matrix, right))


def test_steps_beat_total_variation_with_its_best_weight():
    baselines = [denoise_tv_chambolle(NOISY, weight, 1e-7, 3000) for weight in 0.2 * 1.4 ** np.arange(8)]
    result, level = te.denoise(NOISY, return_sigma=True)
    assert np.std(result - STEPS) < min(np.std(x - STEPS) for x in baselines) and level == pytest.approx(0.2, rel=0.15)


def test_a_smooth_curve_does_not_become_steps():
    curve = np.sin(np.linspace(0, 12, len(STEPS)))
    assert np.std(te.denoise(curve + NOISY - STEPS) - curve) < 0.05


def test_rows_columns_channels_and_gaps(device):
    trace = torch.from_numpy(NOISY).to(device)
    result = te.denoise(trace, 0.2)
    assert_close(te.denoise(trace[:, None], 0.2)[:, 0], result)
    assert_close(te.denoise(trace.expand(2, 1, -1), 0.2)[1, 0], result)
    assert_close(te.denoise(trace[:, None].expand(-1, 2), 0.2, channel_axis=1)[:, 1], result)
    holed = te.denoise(trace.index_fill(0, torch.tensor([30, 31], device=device), torch.nan), 0.2)
    assert holed.isnan().nonzero().flatten().tolist() == [30, 31] and (holed - result).nan_to_num(0).abs().max() < 0.1


@pytest.mark.parametrize("length", [1, 2, 3, 5])
def test_short_and_constant_traces(length):
    assert np.isfinite(te.denoise(NOISY[:length])).all() and (te.denoise(np.ones(length)) == 1).all()


def test_the_strengths_run_as_one_batch():
    with Operations() as operations:
        te.denoise(NOISY)
    assert operations.count < 9000  # one strength after another would take ten times as many
