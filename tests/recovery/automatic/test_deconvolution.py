"""Spikes under a wide kernel, on either side of the dense engine's limit."""

import pytest
import torch

import torch_enz as te
from tests.helpers import no_default_device, relative_error


def spike_train(n, dtype=torch.float64, noise=0.01):
    A = te.operators.Convolution(torch.exp(-((torch.arange(-24.0, 25) / 4) ** 2) / 2), n, boundary="zero")
    places, x = torch.arange(30, n - 30, 45), torch.zeros(n, dtype=dtype)
    x[places + torch.randint(-8, 9, places.shape)] = (1 + torch.rand(len(places))).to(dtype)
    if dtype.is_complex:
        x *= torch.exp(1j * torch.arange(n))
    return A, A(x) + noise * torch.randn(n, dtype=dtype), x


@pytest.mark.parametrize(
    ("n", "dtype", "options"),
    [
        (300, torch.float64, {"engine": "dense"}),
        (300, torch.float64, {"engine": "matrix-free"}),
        (300, torch.complex128, {"engine": "matrix-free"}),
        (700, torch.float64, {"nonnegative": True}),
        (700, torch.float64, {"kind": "sparse"}),
        (3000, torch.float32, {}),
        pytest.param(12_000, torch.float64, {}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_separated_spikes_are_found_at_any_length(n, dtype, options):
    A, b, x = spike_train(n, dtype)
    with no_default_device():
        result = te.recover(A, b, **options)
    assert result.kind == "sparse" and result.x.dtype == dtype
    assert relative_error(result.x, x) < 0.01 and result.expected_error < 0.02


def test_without_noise_a_long_train_gets_no_further_entries():
    A, b, x = spike_train(1500, noise=0)
    assert torch.equal(te.recover(A, b).x != 0, x != 0)


def test_a_long_batch_meets_its_bounds():
    A, b, x = spike_train(700)
    noise = (b - A(x)).norm()
    result = te.recover(A, torch.stack([b, -2 * b]), torch.stack([noise, 2 * noise]))
    assert relative_error(result.x, torch.stack([x, -2 * x])).max() < 0.01 and result.residual_norm[0] <= noise


@pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")
@pytest.mark.parametrize("kind", ["auto", "sparse"])
def test_spikes_that_the_kernel_does_not_resolve_are_flagged(kind):
    A, _, _ = spike_train(700)
    x = torch.randn(700, dtype=torch.float64) * (torch.rand(700) < 0.2)
    result = te.recover(A, A(x) + 0.01 * torch.randn(700), kind=kind)
    assert relative_error(result.x, x) > 0.5 and not result.converged
