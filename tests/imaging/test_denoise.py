import numpy as np
import pytest
import torch
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient, no_default_device
from torch_enz.imaging._tiles import in_tiles
from torch_enz.imaging.priors._spectral_prox import spectral_prox

CLEAN = torch.from_numpy(data.camera()[100:164, 200:272]) / 255
NOISE = torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
NOISY = CLEAN + 0.08 * NOISE
both_methods = pytest.mark.parametrize("method", ["gradient", "nonlocal"])


def psnr(image, clean=CLEAN):
    return float(-10 * (image - clean).square().mean().log10())


@pytest.mark.parametrize("method", ["gradient", "nonlocal", "tv", "logsum"])
def test_removes_noise_of_unknown_level(method, device):
    noisy = NOISY.to(device, copy=True)
    with no_default_device():
        result = te.denoise(noisy, method=method)
    assert result.device == noisy.device and torch.equal(noisy.cpu(), NOISY)
    assert psnr(result.cpu()) > psnr(NOISY) + 5


def test_nonlocal_beats_gradient():
    assert psnr(te.denoise(NOISY, 0.08, "nonlocal")) > psnr(te.denoise(NOISY, 0.08)) + 0.3


def test_tv_agrees_with_scikit_image():
    expected = denoise_tv_chambolle(NOISY.double().numpy(), 0.06, eps=0, max_num_iter=4000)
    assert_close(te.denoise(NOISY.numpy(), method="tv", lam=0.06), expected.astype(np.float32), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("method", "penalty"),
    [("gradient", te.UnnormalizedEntropyPenalty(1.0, eps=1e-3)), ("logsum", te.LogSumPenalty(1.0, eps=1e-3))],
)
def test_the_papers_setting_is_minimised(method, penalty):
    options = {"boundary": "periodic", "isotropic": False, "diagonals": False}
    found = te.denoise(NOISY, method=method, lam=0.02, scale=1, eps=1e-3, **options)
    slope = gradient(lambda x: (x - NOISY).square().sum() / 2 + 0.02 * penalty(te.FiniteDifference()(x)), found)
    assert slope.norm() < 0.01 * (found - NOISY).norm()


def test_borders_do_not_wrap():
    step = torch.zeros(32, 32)
    step[:, 16:] = 1
    assert te.denoise(step, method="tv", lam=0.5)[0, 0] == pytest.approx(0.5 / 16, abs=5e-3)
    assert te.denoise(step, method="tv", lam=0.5, boundary="periodic")[0, 0] == pytest.approx(1 / 16, abs=5e-3)


@both_methods
def test_all_forms_of_one_picture(method):
    pixels = (NOISY.clamp(0, 1) * 255).round().byte().numpy()
    expected = te.denoise(pixels, method=method)
    assert isinstance(expected, np.ndarray) and expected.dtype == np.float32
    for form in (pixels.astype(np.uint16) * 257, pixels / 255):
        assert np.abs(te.denoise(form, method=method) - expected).max() < 1e-5
    for gain, offset in ((1e-40, 0), (1e30, 0), (3, 1e7)):
        found = (te.denoise(pixels / 255 * gain + offset, method=method) - offset) / gain
        assert np.abs(found - expected).mean() < 2e-3


@both_methods
def test_colour_is_joint_and_batches_are_not(method):
    clean = torch.from_numpy(data.astronaut()[60:124, 180:244]) / 255
    noisy = clean + 0.08 * torch.randn_like(clean)
    joint, apart = te.denoise(noisy, None, method, channel_axis=-1), te.denoise(noisy.movedim(2, 0), None, method)
    assert psnr(joint, clean) > psnr(apart.movedim(0, 2), clean) + 0.3
    assert (apart[1] - te.denoise(noisy[..., 1], None, method)).abs().mean() < 2e-4
    assert_close(te.denoise(NOISY.expand(3, -1, -1), None, method, 0)[2], te.denoise(NOISY, None, method))


@both_methods
def test_degenerate_images(method):
    for image in (torch.full((20, 20), 0.3), torch.rand(1, 1)):
        assert torch.equal(te.denoise(image, 0.1, method), image)
    assert torch.equal(te.denoise(NOISY, 0, method), NOISY)
    for shape in ((1, 2), (1, 40), (3, 3), (40, 2), (9, 17)):
        assert te.denoise(torch.rand(shape), method=method).isfinite().all()
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        te.denoise(torch.rand(2, 8, 3), method=method)


@both_methods
def test_faint_noise_beside_bright_edges(method):
    clean = 3e4 * (CLEAN > 0.5)
    assert (te.denoise(clean + NOISE, 1, method) - clean).std() < 0.7


@both_methods
def test_tiles_leave_no_seams(method):
    clean = torch.from_numpy(data.camera()[100:140, 100:400]) / 255
    noisy = clean + 0.08 * torch.randn_like(clean)
    tiled, whole = (te.denoise(noisy, 0.08, method, tile=tile) for tile in (150, None))
    assert abs(psnr(tiled, clean) - psnr(whole, clean)) < 0.1
    assert (tiled - whole).abs().mean(0).max() < 0.01


@pytest.mark.parametrize("length", [1, 144, 145, 500])
def test_tile_weights_add_up_to_one(length):
    image = torch.rand(2, length, 333)
    assert_close(in_tiles(image, 144, lambda part: part), image)


def test_spectral_prox_against_the_svd():
    left, right = torch.linalg.qr(torch.randn(1, 12, 5))[0], torch.linalg.qr(torch.randn(1, 20, 5))[0]
    values = torch.tensor([30, 5, 2.5, 0.4, 0.1])
    expected = left * te.UnnormalizedEntropyPenalty(2.0).prox(values, 0.3 * 2) @ right.mT
    found, rank = spectral_prox(3 * left * values @ right.mT, unit=3, threshold=0.3, scale=2.0)
    assert torch.linalg.matrix_norm(found / 3 - expected, 2) < 0.25 and 2.5 < rank < 3.5


@pytest.mark.parametrize(
    ("image", "options", "word"),
    [
        (NOISY * torch.nan, {}, "finite"),
        (NOISY[0, 0], {}, "height"),
        (NOISY, {"sigma": -1}, "sigma"),
        (NOISY, {"sigma": [1, 2]}, "one for each"),
        (NOISY, {"method": "bm3d"}, "method"),
        (NOISY, {"method": "nonlocal", "lam": 1}, "lam"),
        (NOISY[None], {"channel_axis": 3}, "channel_axis"),
    ],
)
def test_bad_arguments_are_named(image, options, word):
    with pytest.raises(ValueError, match=word):
        te.denoise(image, **options)
