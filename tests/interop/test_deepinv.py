import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient, relative_error
from torch_enz.operators._external import read_physics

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


@pytest.mark.parametrize("scale", [2.0, "l2"])
def test_the_priors_gradient_has_a_derivative(scale):
    prior, x = te.interop.deepinv.ENZPrior(scale), torch.randn(2, 1, 3, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(prior.grad, x)
    torch.testing.assert_close(prior.grad(x), torch.autograd.grad(prior.fn(x).sum(), x)[0])


def test_a_gamma_for_each_pixel():
    prior, x, gamma = te.interop.deepinv.ENZPrior(2.0), torch.randn(2, 3, 4, 4), torch.rand(1, 1, 4, 4)
    found = prior.prox(x, gamma=gamma)
    torch.testing.assert_close(found[..., 1, 2], prior.prox(x, gamma=float(gamma[0, 0, 1, 2]))[..., 1, 2])


def test_stacked_physics_and_their_adjoints():
    physics = deepinv.physics
    parts = [physics.CompressedSensing(m=m, img_size=(1, 8, 8), rng=torch.Generator().manual_seed(m)) for m in (15, 20)]
    stacked, x = physics.stack(*parts), torch.zeros(2, 1, 8, 8)
    x[:, 0, 2, [1, 5]] = 1
    torch.testing.assert_close(te.recover(stacked, stacked.A(x)).x, x, atol=1e-4, rtol=0)
    others = (
        physics.Blur(torch.rand(1, 1, 3, 3)),
        physics.MRI(torch.ones(8, 8)),
        physics.Tomography(5, 16, normalize=False),
    )
    assert max(map(te.operators.check_adjoint, (stacked, *parts, *others))) < 1e-4
    parts[0].A_adjoint = lambda y: 2 * type(parts[0]).A_adjoint(parts[0], y)
    with pytest.raises(ValueError, match="does not match"):
        te.operators.check_adjoint(parts[0])


def test_enz_recovery_on_a_physics_too_large_to_form():
    """It runs each problem at several weights at once, so the physics sees each image's place more than once."""
    x = 1.0 * (torch.rand(2, 1, 24, 24) < 0.02)
    physics = deepinv.physics.CompressedSensing(m=150, img_size=(1, 24, 24))
    result = te.ENZRecovery()(physics, physics.A(x))
    assert result.converged.all() and (result.x - x).abs().max() < 1e-4


def test_problems_that_share_a_place_in_a_physics_keep_their_own_products():
    masks = 1.0 * (torch.rand(2, 1, 4, 4) < 0.5)
    index = torch.tensor([1, 0, 1, 1, 0])
    A = read_physics(deepinv.physics.Inpainting((1, 4, 4), masks), masks)[0].select_problems(index)
    rows = torch.randn(5, 16)
    for product in (A, A.adjoint):
        assert_close(product(rows), masks.flatten(1)[index] * rows)
