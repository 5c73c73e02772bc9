import io
import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import Operations
from torch_enz.imaging._wiener import wiener
from torch_enz.imaging.noise._curve import Curve
from torch_enz.imaging.noise._model import fit_noise

pytestmark = pytest.mark.filterwarnings("ignore:denoise cannot tell")
GREY, COLOUR = data.camera()[40:168, 150:278] / 255, data.astronaut()[20:148, 260:388] / 255


@pytest.fixture
def random():
    return np.random.default_rng(0)


def psnr(image, clean):
    return -10 * np.log10(np.mean((image - clean) ** 2))


def model_of(image):
    planes = torch.from_numpy(np.atleast_3d(image)).float().permute(2, 0, 1)[None]
    return fit_noise(planes, torch.ones_like(planes, dtype=torch.bool))


def test_white_noise_has_one_level_for_each_channel(random):
    sigmas = np.array([0.04, 0.08, 0.16])
    model = model_of(COLOUR + sigmas * random.normal(size=COLOUR.shape))
    assert model.variances[0].sqrt().tolist() == pytest.approx(sigmas, rel=0.07) and model.spectrum.coloured == 0


def test_the_curve_of_photon_noise(random):
    brightness = torch.tensor([[[10.0, 40, 80]]])
    variances = model_of(random.poisson(100 * GREY) * 1.0).curve.variance(brightness)
    assert_close(variances, brightness, rtol=0.15, atol=0)


@pytest.mark.parametrize("gain", [0.0, 0.5])
def test_stabilising_integrates_the_curve_and_can_be_undone(gain):
    numbers = (torch.tensor([[values]], dtype=torch.float64) for values in ([9], [gain], [1], [20, 60, 90], [0.3] * 3))
    curve, x = Curve(*numbers), torch.linspace(-40, 120, 4001, dtype=torch.float64).view(1, 1, -1)
    z = curve.stabilise(x)
    assert_close((z.diff() / x.diff()) ** -2, curve.variance(x[..., 1:]), rtol=0.1, atol=0)
    assert_close(curve.destabilise(z), x + gain / 4, rtol=0, atol=gain / 8 + 1e-9)


@pytest.mark.parametrize("method", ["gradient", "nonlocal"])
def test_correlated_noise_beats_any_one_sigma(method, random):
    noise = gaussian_filter(random.normal(size=(96, 96, 3)), (1, 1, 0))
    clean = COLOUR[:96, :96]
    noisy = clean + 0.05 * noise / noise.std()
    white = te.denoise(np.stack([noisy] * 3), [0.08, 0.12, 0.18], method, -1)
    assert psnr(te.denoise(noisy, None, method, -1), clean) > max(psnr(image, clean) for image in white) + 0.3


def test_photons_on_a_dark_ground_keep_their_flux(random):
    spots = gaussian_filter(1.0 * (random.random((128, 128)) < 0.002), 4)
    clean = 30 * spots / spots.max() + 0.3
    noisy = random.poisson(clean) * 1.0
    result = te.denoise(noisy)
    assert psnr(result, clean) > psnr(noisy, clean) + 8 and result.mean() == pytest.approx(clean.mean(), rel=0.04)


def test_a_tone_curve_does_not_darken_the_result(random):
    noise = gaussian_filter(random.normal(size=(128, 128)), 0.7)
    noisy = (0.06 + 0.04 * noise / noise.std()).clip(0) ** (1 / 2.2)
    bias = noisy.mean() - 0.06 ** (1 / 2.2)
    assert bias < -0.015 and abs(te.denoise(noisy).mean() - 0.06 ** (1 / 2.2)) < -bias / 3


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea", "rocket"])
def test_the_grey_noise_of_a_cameras_jpeg_is_removed(name, random):
    clean = np.asarray(Image.fromarray(getattr(data, name)()[100:196, 200:296]).resize((192, 192), Image.LANCZOS)) / 255
    noise, file = gaussian_filter(random.normal(size=(192, 192)), 0.7), io.BytesIO()
    pixels = 255 * clean + 4 * (noise / noise.std())[..., None]
    Image.fromarray(pixels.clip(0, 255).round().astype(np.uint8)).save(file, "JPEG", quality=95)
    noisy = np.asarray(Image.open(file)) / 255
    assert psnr(te.denoise(noisy, channel_axis=-1), clean) > psnr(noisy, clean) + 1


@pytest.mark.parametrize("name", ["grass", "gravel", "chelsea"])
def test_clean_texture_is_not_noise_and_the_doubt_is_told(name):
    clean, axis = getattr(data, name)()[:256, :256] / 255, -1 if name == "chelsea" else None
    with pytest.warns(UserWarning, match="cannot tell noise from texture in this image.*pass sigma=0"):
        assert psnr(te.denoise(clean, channel_axis=axis), clean) > 40


def test_the_sigma_that_the_warning_names_removes_noise_that_looks_like_texture(random):
    noise = data.grass()[:128, :128] / 255
    noisy = GREY + 0.3 * (noise - noise.mean())
    with pytest.warns(UserWarning, match=r"in images \[1\]") as caught:
        te.denoise(np.stack([GREY + random.normal(0, 0.05, GREY.shape), noisy]))
    sigma = float(re.search(r"sigma=([\d.]+)", str(caught[0].message))[1])
    assert psnr(te.denoise(noisy, sigma), GREY) > psnr(noisy, GREY) + 1.5


@pytest.mark.parametrize("sigma", [0.01, 0.02])
@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_fine_texture_under_weak_noise_comes_to_no_harm(name, sigma, random):
    clean = getattr(data, name)()[:320, :320].reshape(160, 2, 160, 2).mean((1, 3)) / 255
    noisy = clean + random.normal(0, sigma, clean.shape)
    assert psnr(te.denoise(noisy), clean) > psnr(noisy, clean) - 0.2


def test_the_noise_level_comes_back_in_the_shape_of_the_batch(random):
    sigmas = np.array([[0.05], [0.1]])
    noisy = GREY + sigmas[..., None, None] * random.normal(size=(2, 1, *GREY.shape))
    assert te.denoise(noisy, return_sigma=True)[1] == pytest.approx(sigmas, rel=0.1)
    result, level = te.denoise(torch.from_numpy(noisy[0, 0]).float(), 0.05, return_sigma=True)
    assert_close(level, result.new_tensor(0.05))


@pytest.mark.parametrize("value", [0, 0.5, 2, -9999, np.nan, np.inf, -1e300])
def test_a_masked_area_stays_and_the_rest_is_denoised(value, random):
    noisy = GREY + random.normal(0, 0.05, GREY.shape)
    noisy[:80] = value
    result = te.denoise(noisy)
    assert np.array_equal(result[:80], noisy[:80], equal_nan=True)
    assert psnr(result[80:], GREY[80:]) > psnr(noisy[80:], GREY[80:]) + 3.5


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_masked_arrays_and_one_wild_value(sigma, random):
    noisy, mask = GREY + random.normal(0, 0.05, GREY.shape), random.random(GREY.shape) < 0.1
    plain = psnr(te.denoise(noisy, sigma)[~mask], GREY[~mask])
    noisy[mask], mask[5, 5], noisy[5, 5] = 7, False, 1e30
    result = te.denoise(np.ma.array(noisy, mask=mask), sigma)
    assert np.array_equal(result.mask, mask) and (result.data[mask] == 7).all()
    assert result[5, 5] == (1e30 if sigma else pytest.approx(GREY[5, 5], abs=0.1))
    mask[5, 5] = True
    assert psnr(result.data[~mask], GREY[~mask]) > plain - 0.5


def test_hot_pixels_go_and_stars_stay(random):
    places = np.zeros((96, 96))
    places[10::20, 10::20] = 1
    stars = 3 * gaussian_filter(places, 0.7)
    noisy = stars + np.roll(places, 9, 0) + random.normal(0, 0.02, stars.shape)
    assert np.abs(te.denoise(noisy) - stars).max() < 0.15


def test_a_dead_channel_stays_dead(random):
    image = np.zeros((128, 128, 3))
    image[..., 1] = GREY + random.normal(0, 0.05, GREY.shape)
    result = te.denoise(image, channel_axis=-1)
    assert not result[..., ::2].any() and psnr(result[..., 1], GREY) > psnr(te.denoise(image[..., 1]), GREY) - 0.1


def test_integers_stay_in_range_and_wrong_scales_warn(random):
    pixels = (255 * (1.0 * (GREY > 0.5) + random.normal(0, 0.1, GREY.shape))).clip(0, 255).astype(np.uint8)
    result = te.denoise(pixels[:48, :48], 0.1, "nonlocal")
    assert result.min() >= 0 and result.max() <= 1
    for image in (pixels, pixels / 255):
        with pytest.warns(UserWarning, match="pass sigma=25 / 255"):
            te.denoise(image, 25)
    with pytest.warns(UserWarning, match="pass floats"):
        te.denoise(pixels.astype(np.int64))


@pytest.mark.parametrize("method", ["gradient", "nonlocal"])
def test_a_batch_is_processed_as_one(method, random):
    crops = GREY.reshape(4, 32, 4, 32).swapaxes(1, 2).reshape(16, 32, 32)
    images = torch.from_numpy(np.concatenate([crops] * 2) + random.normal(0, 0.1, (32, 32, 32)))
    with Operations() as one:
        first = te.denoise(images[0], method=method)
    with Operations() as many:
        together = te.denoise(images, method=method)
    assert many.count < 6 * one.count and (together[0] - first).abs().mean() < 1e-4


def test_the_wiener_filter_passes_everything_without_noise():
    image = torch.rand(2, 2, 21, 30)
    assert_close(wiener(image, image, torch.full((2, 2, 16, 16), 1e-6)), image, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "clean",
    [
        0.2 + 0.6 * ((np.indices((96, 96)) // 5).sum(0) % 2),
        0.5 + 0.3 * np.sin(np.indices((96, 96)).T @ [0.7, 0.5]),
        data.astronaut().reshape(32, 16, 32, 16, 3).mean((1, 3)) / 255,
    ],
    ids=["chessboard", "grating", "thumbnail"],
)
def test_detail_without_a_plain_area_is_not_noise(clean, random):
    noisy, axis = clean + random.normal(0, 0.05, clean.shape), -1 if clean.ndim == 3 else None
    assert psnr(te.denoise(noisy, channel_axis=axis), clean) > psnr(noisy, clean) + 1
