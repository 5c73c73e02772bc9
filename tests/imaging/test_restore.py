import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data, morphology, restoration, transform
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import no_default_device, slow_case
from torch_enz.imaging.restoration._clipping import without_clipped
from torch_enz.imaging.restoration._coloured_noise import _transfer_function
from torch_enz.imaging.restoration._measurements import read_measurements
from torch_enz.imaging.restoration._problem import pose

ops = te.operators
SCENE = torch.from_numpy(data.camera()[90:210:2, 170:306:2] / 255).float()
CLEAN = SCENE[6:-6, 6:-6]
KERNEL = torch.tensor([[1.0, 2, 0, 0, 0], [0, 3, 3, 1, 0], [0, 0, 2, 3, 2], [0, 0, 0, 1, 2]]) / 20
SEEN = torch.rand(CLEAN.shape, generator=torch.Generator().manual_seed(0)) < 0.5


def psnr(image, clean=CLEAN):
    return float(-10 * (torch.as_tensor(image) - clean).abs().square().mean().log10())


def noisy(y, sigma=0.01):
    return y + sigma * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize(("boundary", "mode"), [("unknown", "reflect"), ("periodic", "wrap")])
@pytest.mark.parametrize(
    ("shape", "axes"), [((7, 9), (0, 1)), ((2, 7, 6), (1, 2)), ((7, 6, 3), (0, 1)), ((3, 4), (0, 1))]
)
def test_convolution_against_scipy(boundary, mode, shape, axes):
    x, A = torch.rand(shape, dtype=torch.float64), ops.Convolution(KERNEL, shape, boundary)
    kernel = np.expand_dims(KERNEL.double().numpy(), [axis for axis in range(len(shape)) if axis not in axes])
    assert_close(A(x).numpy(), ndimage.convolve(x.numpy(), kernel, mode=mode))
    assert torch.equal(A(x.flatten()), A(x).flatten())
    assert ops.check_adjoint(A) < 1e-10 and ops.check_adjoint(A._with_margins()) < 1e-10


def test_centred_k_space_and_masks():
    x, A = CLEAN.double(), ops.SubsampledFourier(CLEAN.shape, SEEN, centered=True)
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x.numpy()), norm="ortho"))[SEEN]
    assert_close(A(x).numpy(), expected)
    assert torch.equal(ops.Mask(SEEN)(x), x[SEEN]) and max(map(ops.check_adjoint, (A, ops.Mask(SEEN)))) < 1e-10


def test_a_photographs_edges_do_not_ring(device):
    y = noisy(torch.from_numpy(signal.convolve2d(SCENE, KERNEL, "full"))[8:-7, 8:-8].float())
    with no_default_device():
        result = te.restore(ops.Convolution(KERNEL, y.shape), y.to(device)).cpu()
    assert psnr(result) > psnr(y) + 5 and psnr(result[:, :4], CLEAN[:, :4]) > psnr(y[:, :4], CLEAN[:, :4])


@pytest.mark.parametrize(
    "A", [ops.Convolution(KERNEL, CLEAN.shape, "periodic"), ops.Mask(SEEN), ops.SubsampledFourier(CLEAN.shape, SEEN)]
)
def test_the_noise_level_is_found_and_the_data_step_is_exact(A):
    y = noisy(A(CLEAN), 0.05)
    problem = pose(read_measurements(A, y, None, None, False)[0])
    assert float(te.restore(A, y, return_sigma=True)[1]) == pytest.approx(0.05, rel=0.3)
    back, target, rho = problem.adjoint(problem.y), problem.guess, torch.tensor(0.1)
    assert problem.data_step.exact
    x = problem.data_step(back, target, rho, target)
    assert_close(problem.adjoint(problem.forward(x)) + rho * (x - target), back, atol=1e-4, rtol=0)


def test_inpainting_beats_scikit_image_and_ignores_the_holes():
    holed = noisy(CLEAN).where(SEEN, torch.nan).numpy()
    results = [te.restore(ops.Mask(SEEN), holed, method=method) for method in ("gradient", "nonlocal")]
    assert isinstance(results[0], np.ndarray)
    biharmonic = restoration.inpaint_biharmonic(np.nan_to_num(holed), ~SEEN.numpy())
    assert psnr(results[1]) > psnr(results[0]) > psnr(biharmonic)


def test_a_phantom_with_a_phase_is_recovered_to_below_the_noise():
    phantom = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (96, 96), 0, anti_aliasing=False))
    radii = torch.hypot(torch.fft.fftfreq(96)[:, None], torch.fft.fftfreq(96))
    A, x = ops.SubsampledFourier((96, 96), (torch.rand(96, 96) < 0.3) | (radii < 0.08)), phantom * (0.6 + 0.8j)
    assert psnr(te.restore(A, noisy(A(x))), x) > 43


@pytest.mark.parametrize("real", [False, slow_case(True)])
def test_the_centre_of_k_space_does_not_choose_the_prior(real):
    phantom = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (200, 200), 0, anti_aliasing=False)).float()
    points = (np.linspace(-100, 100, 400)[:, None] * np.exp(1j * np.pi * np.arange(24) / 24)).round()
    spokes = np.zeros((200, 200), dtype=bool)
    spokes[points.imag.astype(int), points.real.astype(int)] = True
    A = ops.SubsampledFourier(phantom.shape, spokes)
    result = te.restore(A, noisy(A(phantom), 0.003), real=real)
    assert psnr(result, phantom) > 55  # the prior for texture gives 36 dB


def test_a_given_sigma_comes_back_in_the_shape_of_the_batch():
    y = noisy(CLEAN[:24, :24].expand(2, 1, -1, -1)).numpy()
    images, levels = te.restore(ops.Mask(SEEN[:24, :24]), y, [0.01, 0.02], return_sigma=True)
    assert images.shape == y.shape and isinstance(levels, np.ndarray)
    assert_close(levels, np.float32([[0.01], [0.02]]))


def test_a_large_hole_is_filled_from_its_surroundings():
    clean, hole = torch.from_numpy(data.camera()[::4, ::4] / 255), torch.zeros(128, 128, dtype=torch.bool)
    hole[3:27, 92:124] = True  # in the sky, which is far brighter than the picture's mean
    assert psnr(te.restore(ops.Mask(~hole), clean * ~hole)[hole], clean[hole]) > 40


@pytest.mark.filterwarnings("ignore:.*not white noise")
def test_jpeg_noise_is_not_underestimated():
    clean, file = torch.from_numpy(data.moon()[60:156, 160:256] / 255), io.BytesIO()
    A = ops.Convolution(torch.ones(5, 5) / 25, clean.shape)
    Image.fromarray((255 * noisy(A(clean))).round().byte().numpy()).save(file, "JPEG", quality=75)
    y = torch.from_numpy(np.array(Image.open(file)) / 255)
    result, level = te.restore(A, y, return_sigma=True)
    assert level > (y - A(clean)).std() and psnr(result, clean) > psnr(y, clean) + 0.5


def test_clipped_lamps_do_not_ring():
    scene, A = CLEAN.clone(), ops.Convolution(torch.eye(9) / 9, CLEAN.shape)
    scene[12:15, 20:23] = scene[30:33, 40:43] = 30
    y = noisy(A(scene), 0.005).clamp_max(1)
    result = te.restore(A, y)
    assert psnr(result, torch.from_numpy(te.restore(A, np.ma.masked_equal(y.numpy(), 1)))) > 35
    assert psnr(result.clamp(0, 1), scene.clamp(0, 1)) > psnr(y, scene.clamp(0, 1)) + 2


def test_white_paper_is_not_left_out_as_clipped():
    page = torch.from_numpy(data.page()[20:84, 40:136] > 110).float()
    A = ops.Convolution(torch.ones(5, 5) / 25, page.shape)
    y = noisy(A(page))
    assert psnr(te.restore(A, y.clamp_max(1)).clamp(0, 1), page) > psnr(te.restore(A, y).clamp(0, 1), page) - 1


@pytest.mark.parametrize("photons", [True, False])
@pytest.mark.filterwarnings("ignore:.*not white noise")
def test_beads_are_not_flattened(photons):
    random, beads = np.random.default_rng(0), np.zeros((192, 192))
    beads[tuple(random.integers(8, 184, (2, 48)))] = 4000
    beads, bell = ndimage.gaussian_filter(beads, 1.2) + 1, np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    blurred = ndimage.convolve(beads, kernel)
    y = random.poisson(blurred).astype(float) if photons else blurred + random.normal(0, 4, beads.shape)
    results = te.restore(ops.Convolution(kernel, y.shape), y), restoration.richardson_lucy(y.clip(0), kernel, 15, False)
    ours, lucy = (psnr(x, torch.from_numpy(beads)) for x in results)
    assert ours > lucy - 1


def bead_field(seed):
    random, beads = np.random.default_rng(seed), np.zeros((128, 128))
    beads[tuple(random.integers(8, 120, (2, 30)))] = random.uniform(2, 6, 30)
    return torch.from_numpy(ndimage.gaussian_filter(beads, 1.0) + 0.005)


@pytest.mark.parametrize("seed", [0, slow_case(2), slow_case(4)])
def test_a_dark_ground_does_not_outvote_its_beads(seed):
    beads, grid = bead_field(seed), torch.zeros(128, 128, dtype=torch.bool)
    grid[::2, ::2] = True
    bell = torch.tensor([1.0, 4, 6, 4, 1]) / 16
    A = ops.Mask(grid) @ ops.Convolution(bell.outer(bell), beads.shape)
    assert psnr(te.restore(A, noisy(A(beads.flatten()), 0.003)), beads) > 38  # flattened beads have 34 dB


@pytest.mark.filterwarnings("ignore:.*not white noise")
def test_beads_beside_clipped_lamps_stay_sharp():
    scene, kernel = 2 * bead_field(1), morphology.disk(3) / morphology.disk(3).sum()
    scene[40:43, 60:63] = scene[90:93, 20:23] = 20
    A = ops.Convolution(kernel, scene.shape)
    y = noisy(A(scene), 0.004).clamp_max(1)
    lucy = [restoration.richardson_lucy(y.clamp_min(0).numpy(), kernel, steps) for steps in (10, 30, 100)]
    assert psnr(te.restore(A, y).clamp(0, 1), scene.clamp(0, 1)) > max(psnr(x, scene.clamp(0, 1)) for x in lucy) + 4


def test_ties_from_rounding_are_not_clipping():
    def clipped(y):
        return without_clipped(pose(read_measurements(A, y, None, None, False)[0])).clipped.sum()

    A, scene = ops.Convolution(torch.ones(5, 5) / 25, CLEAN.shape), CLEAN.clone()
    for seed in range(4):
        y = A(CLEAN.clamp_max(0.5)) + 0.004 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(seed))
        assert not clipped((255 * y).round())
    scene[12:15, 20:23] = 30
    y = (255 * noisy(A(scene), 0.004)).round().clamp_max(255)
    assert clipped(y) == (y == 255).sum()


def test_undersampled_k_space_is_not_taken_for_a_blur():
    """Both are filters that pass the mean. Only behind a blur can the spectrum of y tell noise from image."""
    lines = (torch.fft.fftfreq(48).abs() < 0.15)[:, None].expand(CLEAN.shape)
    for A, blurs in ((ops.SubsampledFourier(CLEAN.shape, lines), False), (ops.Convolution(KERNEL, CLEAN.shape), True)):
        assert _transfer_function(pose(read_measurements(A, noisy(A(CLEAN)), None, None, True)[0]))[1] == blurs


def test_a_kernel_in_fft_order_is_refused_or_warned_of():
    kernel = torch.zeros(24, 24)
    kernel[10:15, 10:15] = 1 / 25
    y = noisy(ops.Convolution(kernel, kernel.shape)(CLEAN[:24, :24]))
    with pytest.raises(ValueError, match="fftshift"):
        te.restore(ops.Convolution(torch.fft.ifftshift(kernel), y.shape), y)
    with pytest.warns(UserWarning, match="fftshift"):
        te.restore(ops.Convolution(torch.fft.ifftshift(kernel[5:20, 5:20]), y.shape), y)


def test_exact_differences_give_the_image():
    result = te.restore(te.FiniteDifference(), te.FiniteDifference()(CLEAN))
    assert psnr(result - result.mean(), CLEAN - CLEAN.mean()) > 60


def test_units_batches_and_forms_of_the_operator_do_not_matter():
    matrix = torch.randn(300, 24 * 24, dtype=torch.float64)
    y = noisy(matrix @ CLEAN[:24, :24].flatten().double(), 0.1)
    first = te.restore(matrix, y.float(), 0.1, shape=(24, 24))
    pair = (lambda x: 1e-20 * matrix @ x, lambda r: 1e-20 * matrix.T @ r)
    second = te.restore(pair, 1e30 * torch.stack([y, -y]), 1e29, shape=(24, 24)) / 1e50
    assert psnr(first, CLEAN[:24, :24]) > 24 and psnr(second[0], first) > 55 and psnr(-second[1], first) > 55


def test_colour_is_restored_jointly():
    clean = torch.from_numpy(data.astronaut()[60:156:2, 180:292:2] / 255).float()
    A = ops.Convolution(KERNEL, clean.shape[:2], "periodic")
    y = noisy(A(clean.movedim(2, 0)), 0.04)
    joint = te.restore(A, y.movedim(0, 2), 0.04, channel_axis=-1)
    assert psnr(joint, clean) > psnr(te.restore(A, y, 0.04).movedim(0, 2), clean) + 0.5
    assert psnr(te.restore(ops.Convolution(KERNEL, clean.shape, "periodic"), y.movedim(0, 2), 0.04), joint) > 50


def test_an_image_from_its_differences():
    difference = te.FiniteDifference("neumann")
    result = te.restore(difference, noisy(difference(CLEAN)), 0.01)
    assert psnr(result - result.mean(), CLEAN - CLEAN.mean()) > 38


@pytest.mark.parametrize("kind", ["coils", "tomography", "stacked", slow_case("inpainting"), slow_case("downsampling")])
def test_deepinv_physics(kind):
    physics = pytest.importorskip("deepinv").physics
    x, seen = CLEAN[None, None, :32, :32], SEEN[None, :32, :32].float()
    holes, smaller = physics.Inpainting((1, 32, 32), seen), physics.Downsampling((1, 32, 32), "bicubic", 2)
    if kind == "coils":
        x, maps = torch.cat([x, x / 2], 1), torch.polar(torch.rand(1, 3, 32, 32), torch.rand(1, 3, 32, 32))
        A = physics.MultiCoilMRI(seen[None], maps, (32, 32))
    elif kind == "tomography":
        A = physics.Tomography(12, 32, normalize=False)
    else:
        A = {"inpainting": holes, "downsampling": smaller, "stacked": physics.stack(holes, smaller)}[kind]
    result = te.restore(A, A.A(x), 0.003)
    assert result.shape == x.shape and psnr(result, x) > 22


def test_our_denoiser_in_deepinv():
    deepinv = pytest.importorskip("deepinv")
    physics = deepinv.physics.BlurFFT((1, *CLEAN.shape), KERNEL[None, None, 1:])
    y, prior = noisy(physics.A(CLEAN[None, None])), deepinv.optim.PnP(te.interop.deepinv.ENZDenoiser())
    settings = {"stepsize": 20.0, "g_param": 0.04}
    solver = deepinv.optim.optim_builder("HQS", 5, settings, deepinv.optim.L2(), prior)
    assert psnr(solver(y, physics)) > psnr(y) + 3


def test_a_misfit_draws_a_warning():
    A = ops.Convolution(torch.ones(5, 5) / 25, CLEAN.shape, "periodic")
    with pytest.warns(te.RecoveryWarning, match="times sigma"):
        te.restore(A, noisy(A(CLEAN), 0.05), 0.02)
    with pytest.warns(te.RecoveryWarning, match="wraps around"):
        te.restore(A, noisy(ops.Convolution(torch.ones(5, 5) / 25, CLEAN.shape)(CLEAN)))
    with pytest.warns(te.RecoveryWarning, match="not white noise"):
        te.restore(A, noisy(A(CLEAN)) + (torch.rand(CLEAN.shape) < 0.005))


def test_a_blank_image_comes_back():
    for value in (0.0, 0.7):
        assert_close(te.restore(ops.Mask(SEEN), torch.full(SEEN.shape, value)), torch.full(SEEN.shape, value))


@pytest.mark.parametrize("method", ["gradient", "nonlocal"])
def test_blank_frames_behind_a_blur_come_back_and_leave_the_others_alone(method):
    A = ops.Convolution(KERNEL, (24, 24))
    y = torch.stack([noisy(A(CLEAN[:24, :24])), torch.zeros(24, 24), torch.full((24, 24), 0.5)])
    result = te.restore(A, y, method=method)
    assert_close(result[1:], y[1:], atol=1e-4, rtol=0)
    assert psnr(result[0], te.restore(A, y[0], method=method)) > 45


@pytest.mark.parametrize(
    ("A", "y", "options", "cause"),
    [
        (torch.eye(16), torch.ones(16), {}, "pass shape="),
        (torch.eye(16), torch.ones(16), {"shape": (4, 5)}, "takes 16 values"),
        (torch.eye(16), torch.ones(15), {"shape": (4, 4)}, "16 measurements"),
        (torch.eye(16) / 0, torch.ones(16), {"shape": (4, 4)}, "A must be finite"),
        (torch.zeros(3, 16), torch.ones(3), {"shape": (4, 4)}, "is zero"),
        (ops.Convolution(KERNEL, (8, 9)), torch.ones(9, 8), {}, r"images of \(8, 9\)"),
        (ops.Convolution(KERNEL, (8, 9)), torch.ones(8, 9, 3), {}, "channel_axis=-1"),
        (ops.Convolution(KERNEL, (8, 9)), torch.ones(8, 9) / 0, {}, "y must be finite"),
        ((ops.Convolution(KERNEL, (8, 9)),) * 2, torch.ones(72), {"shape": (8, 9)}, "adjoint"),
        (ops.Mask(SEEN), CLEAN, {"method": "tv"}, "method"),
    ],
)
def test_bad_arguments_are_named(A, y, options, cause):
    with pytest.raises(ValueError, match=cause):
        te.restore(A, y, **options)
