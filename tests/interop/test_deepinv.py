import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient, relative_error

deepinv = pytest.importorskip("deepinv")
ENZPrior = te.interop.deepinv.ENZPrior


def sparse_images(*shape):
    return torch.randn(shape).sign() * (torch.rand(shape) < 0.04)


def test_prior_value_gradient_and_prox():
    prior, penalty, x = ENZPrior(2.0), te.UnnormalizedEntropyPenalty(2.0), torch.randn(2, 1, 4, 4)
    assert_close(prior(x, 0.7), torch.stack([penalty(image) for image in x]))
    assert_close(prior.grad(x, 0.7), gradient(penalty, x))
    assert_close(prior.prox(x, 99.0, gamma=0.1), penalty.prox(x, 0.1))
    assert_close(prior.prox(x, None, gamma=torch.tensor([0.1, 0.5]))[1], penalty.prox(x[1], 0.5))


def test_prior_in_deepinvs_optimizer():
    x = sparse_images(2, 1, 16, 16)
    noisy = x + 0.1 * torch.randn_like(x)
    settings = {"stepsize": 1.0, "lambda": 0.15, "g_param": 5.0}
    model = deepinv.optim.optim_builder("PGD", 3, settings, deepinv.optim.L2(), ENZPrior())
    assert_close(model(noisy, deepinv.physics.Denoising()), ENZPrior().prox(noisy, gamma=0.15))


@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_recover_never_calls_the_physics(engine):
    physics = deepinv.physics.CompressedSensing(90, (1, 16, 16), noise_model=deepinv.physics.GaussianNoise(10.0))
    x = sparse_images(3, 1, 16, 16)
    x[1] = 0
    result = te.recover(physics, physics.A(x), engine=engine)
    assert_close(result.x, x, atol=1e-3, rtol=0)
    assert result.converged.shape == (3,)


def test_a_mask_for_each_image():
    mask = (torch.rand(2, 1, 16, 16) < 0.5).float().expand(-1, 2, -1, -1)
    physics, x = deepinv.physics.MRI(mask=mask, img_size=(2, 16, 16)), sparse_images(2, 2, 16, 16)
    assert relative_error(te.recover(physics, physics.A(x)).x.flatten(1), x.flatten(1)).max() < 1e-3
