import pytest
import torch
from torch.testing import assert_close

import torch_enz as te


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("shape", [(300,), (1, 300), (4, 5, 300), (0, 300)])
def test_is_a_jumprelu_with_its_thresholds(dtype, shape, device):
    gate, z = te.EntropyThreshold(300).to(device), torch.randn(shape, dtype=dtype, device=device)
    gate.log_threshold.data.normal_()
    for training in (True, False):
        assert_close(gate.train(training)(z), torch.where(z > gate.threshold, z, 0), rtol=0, atol=0)


def test_the_first_usable_batch_sets_the_scale():
    gate = te.EntropyThreshold(64)
    for z in (torch.zeros(8, 64), torch.full((8, 64), torch.nan), 7 * torch.randn(256, 64) + 100 * torch.randn(64)):
        assert gate(z).isnan().any() == z.isnan().any()
    assert_close(gate.threshold, torch.full((64,), 2.5 * 7), rtol=0.1, atol=0)
    assert all(buffer.isfinite().all() for buffer in gate.buffers())


def test_the_thresholds_gradient_is_that_of_the_expected_count():
    """For standard normal z the count falls with ln θ at θ times the density, smoothed by the triangle."""
    gate, target, z = te.EntropyThreshold(64), te.TargetPenalty(1, 100), torch.randn(8000, 64)
    gate.log_threshold.data.fill_(-0.7)
    codes = gate(z)
    gate.rate.fill_(0.1)
    target.strength.fill_(1)
    target(gate(z)).backward()
    grid = torch.linspace(-6, 6, 1201)
    triangle = (1 - (grid - gate.threshold[0]).abs() / gate.spread).clamp_min(0) / gate.spread
    density = torch.trapezoid(triangle * torch.distributions.Normal(0, 1).log_prob(grid).exp(), grid)
    assert codes.any()
    assert_close(gate.log_threshold.grad.mean(), -gate.threshold[0] * density, rtol=0.06, atol=0)


def test_a_dead_unit_is_brought_back():
    gate, target = te.EntropyThreshold(16), te.TargetPenalty(1, 100)
    gate.log_threshold.data.fill_(-0.5)[0] = 2
    target.strength.fill_(1)
    for _ in range(3):
        gate.zero_grad()
        target(gate(torch.randn(512, 16))).backward()
    assert gate.log_threshold.grad[0] > 0 > gate.log_threshold.grad[1:].max()


def test_a_wrong_width_is_named():
    with pytest.raises(ValueError, match=r"\(\.\.\., 8\), got \(8, 3\)"):
        te.EntropyThreshold(8)(torch.ones(8, 3))
