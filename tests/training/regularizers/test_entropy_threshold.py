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


def first_tokens(z):
    z.view(16, 16, -1)[:, 0] = 100 * torch.randn(64)


@pytest.mark.parametrize(
    "spoil",
    [first_tokens, lambda z: z[0].mul_(1e6), lambda z: z[60:].zero_(), lambda z: z[5].fill_(torch.inf)],
    ids=["first tokens", "one huge row", "mostly padding", "an infinite row"],
)
def test_unusual_rows_do_not_set_the_scale(spoil):
    gate, z = te.EntropyThreshold(64), torch.randn(256, 64)
    spoil(z)
    gate(z)
    assert_close(gate.threshold, torch.full((64,), 2.5), rtol=0.35, atol=0)


def test_the_scale_forgets_an_unusual_first_batch_and_follows_the_data():
    gate = te.EntropyThreshold(64)
    gate(1000 * torch.randn(32, 64))
    for scale, batches in ((1, 100), (0.1, 400)):
        for _ in range(batches):
            gate(scale * torch.randn(32, 64))
        assert_close(gate.threshold, torch.full((64,), 2.5 * scale), rtol=0.1, atol=0)


@pytest.mark.parametrize("batches", [0, 20])
def test_assigned_thresholds_hold_when_training_goes_on_with_rescaled_inputs(batches):
    gate, thresholds = te.EntropyThreshold(64), 10 * torch.rand(64)
    for _ in range(batches):
        gate(torch.randn(256, 64))
    gate.threshold = thresholds
    assert_close(gate.threshold, thresholds)
    for _ in range(50):
        gate(10 * torch.randn(256, 64))
    assert_close(gate.threshold, thresholds, rtol=0.05, atol=0)


def test_a_number_or_a_parameter_can_be_assigned():
    gate = te.EntropyThreshold(3).eval()
    gate.threshold = 0
    assert gate(torch.tensor([-1, 0, 2.0**-60])).tolist() == [0, 0, 2.0**-60]
    gate.train()(100 * torch.randn(9, 3, requires_grad=True)).square().sum().backward()
    assert gate.log_threshold.grad.isfinite().all()
    gate.threshold = torch.nn.Parameter(torch.tensor([1.0, 2, 3]))
    gate.threshold *= 2
    assert_close(gate.threshold, torch.tensor([2.0, 4, 6]))


@pytest.mark.parametrize(("value", "words"), [(-1, "at least 0"), (torch.nan, "finite"), (torch.ones(4), r"\(3,\)")])
def test_a_bad_threshold_is_refused_and_changes_nothing(value, words):
    gate = te.EntropyThreshold(3)
    gate.threshold = 2
    with pytest.raises(ValueError, match=words):
        gate.threshold = value
    assert_close(gate.threshold, torch.full((3,), 2.0))


def test_the_jump_does_not_rescale_the_input():
    """Along z itself the gradient is that of the values that pass, as if the jump were not there."""
    gate, z, upstream = te.EntropyThreshold(32).double(), torch.randn(500, 32).double(), torch.randn(500, 32).double()
    codes = gate(z.requires_grad_())
    codes.backward(upstream)
    assert z.grad[codes == 0].any()
    assert_close((z.grad * z).sum(), (upstream * codes).sum())


def test_the_thresholds_gradient_is_that_of_the_expected_count():
    """For standard normal z the count falls with ln θ at θ times the density, smoothed by the triangle."""
    gate, target, z = te.EntropyThreshold(64), te.TargetPenalty(1, 100), torch.randn(8000, 64)
    gate.log_threshold.data.fill_(-0.7)
    codes = gate(z)
    gate.rate.fill_(0.1)
    target.lam.fill_(1)
    target(gate(z)).backward()
    grid = torch.linspace(-6, 6, 1201)
    triangle = (1 - (grid - gate.threshold[0]).abs() / gate.spread).clamp_min(0) / gate.spread
    density = torch.trapezoid(triangle * torch.distributions.Normal(0, 1).log_prob(grid).exp(), grid)
    assert codes.any()
    assert_close(gate.log_threshold.grad.mean(), -gate.threshold[0] * density, rtol=0.06, atol=0)


def test_a_dead_unit_is_brought_back():
    gate, target = te.EntropyThreshold(16), te.TargetPenalty(1, 100)
    gate.log_threshold.data.fill_(-0.5)[0] = 2
    target.lam.fill_(1)
    for _ in range(3):
        gate.zero_grad()
        target(gate(torch.randn(512, 16))).backward()
    assert gate.log_threshold.grad[0] > 0 > gate.log_threshold.grad[1:].max()


def test_a_wrong_width_is_named():
    with pytest.raises(ValueError, match=r"\(\.\.\., 8\), got \(8, 3\)"):
        te.EntropyThreshold(8)(torch.ones(8, 3))
