"""Restoration tasks drawn at random: an image, an operator, a noise level, and one flaw that real data bring.

Constants are fitted on the "tuning" half with seed 0. The "other" half has other kinds of image and of operator.
"""

import io
from typing import Any, NamedTuple

import numpy as np
import torch
from imaging_tasks import cartesian_lines, gaussian, projections, shake, spokes
from PIL import Image
from scipy import ndimage
from skimage import color, data, draw, transform, util

import torch_enz as te

MARGIN = 8  # pixels of the scene around the image, which a blur brings into the picture
ops = te.operators


class Task(NamedTuple):
    image: str
    operator: str
    flaw: str
    sigma: float
    A: Any  # what restore is given
    y: torch.Tensor
    clean: torch.Tensor
    on_scene: Any  # A on the image and its margins, where A blurs; the baselines get this one
    unclipped: torch.Tensor


def cropped(*names):
    def crop(random, side):
        image = getattr(data, random.choice(names))()
        image = image[0] if isinstance(image, tuple) else image
        image = color.rgb2gray(image[..., :3]) if image.ndim == 3 else util.img_as_float(image)
        factor = random.integers(1, min(min(image.shape) // side, 3) + 1)
        top, left = (round((length - factor * side) * random.uniform(0.2, 0.8)) for length in image.shape)
        return transform.downscale_local_mean(image[top : top + factor * side, left : left + factor * side], factor)

    return crop


def shapes(random, side):
    image, _ = draw.random_shapes((side, side), 12, 6, 12, side // 2, channel_axis=None, allow_overlap=True, rng=random)
    return image / 255


def beads(random, side):
    points = (random.random((side, side)) < 0.002) * random.uniform(0.3, 1, (side, side))
    image = ndimage.gaussian_filter(points, random.uniform(0.8, 1.6))
    return 0.005 + 0.99 * image / image.max()


def cracked_phantom(random, side):
    image = transform.resize(data.shepp_logan_phantom(), (side, side), anti_aliasing=True)
    field = ndimage.gaussian_filter(random.normal(size=(side, side)), side / 8)
    return image * (1 - 0.8 * np.exp(-((field / np.hypot(*np.gradient(field)) / 0.7) ** 2)))


IMAGES = {
    "tuning": {
        "animals and machines": cropped("chelsea", "rocket", "stereo_motorcycle"),
        "textures": cropped("brick", "gravel"),
        "smooth scenes": cropped("moon", "clock"),
        "galaxies": cropped("hubble_deep_field"),
        "shapes": shapes,
    },
    "other": {
        "people and objects": cropped("camera", "astronaut", "coffee", "coins"),
        "tissue": cropped("cell", "immunohistochemistry", "retina"),
        "print": cropped("page", "text"),
        "beads": beads,
        "cracked phantom": cracked_phantom,
    },
}


def disc(radius):
    kernel = (radius + 0.5 - np.hypot(*np.mgrid[-MARGIN : MARGIN + 1, -MARGIN : MARGIN + 1])).clip(0, 1)
    return torch.from_numpy(kernel / kernel.sum()).float()


def streak(length, angle):
    path = np.linspace(-length / 2, length / 2, 400) * np.exp(1j * angle)
    edges = np.arange(-MARGIN - 0.5, MARGIN + 1)
    return torch.from_numpy(np.histogram2d(path.real, path.imag, (edges, edges))[0] / len(path)).float()


def kernel_of(operator, random):
    """A function of the relative error in the kernel's size."""
    size, seed = random.uniform(0.7, 1.3), int(random.integers(1000))
    return {
        "Gaussian blur": lambda error: gaussian(1.5 * size * (1 + error), MARGIN),
        "camera shake": lambda error: ndimage.gaussian_filter(shake(seed).numpy(), 0.4 + abs(error)),
        "defocus": lambda error: disc(3 * size * (1 + error)),
        "straight motion": lambda error: streak(9 * size * (1 + error), seed + error / 2),
        "2× super-resolution": lambda error: gaussian(0.9 * size * (1 + error), MARGIN),
    }[operator]


def blur(kernel, side, stride):
    """The operator on the image, and that on the scene."""
    grid = torch.zeros(side, side, dtype=torch.bool)
    grid[::stride, ::stride] = True
    on_image, window = ops.Convolution(kernel, grid.shape), torch.nn.functional.pad(grid, (MARGIN,) * 4)
    on_scene = ops.Mask(window) @ ops.Convolution(kernel, window.shape, "periodic")
    return on_image if stride == 1 else ops.Mask(grid) @ on_image, on_scene


def known_pixels(operator, flaw, random, side):
    if operator == "random pixels":
        known = random.random((side, side)) < (0.1 if flaw == "few samples" else random.uniform(0.3, 0.7))
    else:
        lines = ndimage.gaussian_filter(random.normal(size=(side, side)), 5)
        known = np.abs(lines) > np.quantile(np.abs(lines), 0.7 if flaw == "few samples" else 0.2)
    if flaw == "large holes":
        hole = int(random.integers(side // 5, side // 3))
        top, left = random.integers(0, side - hole, 2)
        known[top : top + hole, left : left + hole] = False
    return known


def unblurred_operator(operator, flaw, random, side):
    few, generator = flaw == "few samples", torch.Generator().manual_seed(int(random.integers(1000)))
    if operator in ("random pixels", "scratches"):
        return ops.Mask(known_pixels(operator, flaw, random, side))
    if operator == "Cartesian MRI":
        return ops.SubsampledFourier((side, side), cartesian_lines(side, 7 if few else 3, generator))
    if operator == "radial MRI":
        return ops.SubsampledFourier((side, side), spokes(side, 12 if few else 36))
    if operator == "tomography":
        return ops.as_operator(projections(side, 12 if few else 40))
    return ops.as_operator(te.FiniteDifference(shape=(side, side)))


BLURRED = ("none", "JPEG", "clipping", "photon noise", "wrong kernel", "correlated noise")
MASKED, SAMPLED = ("none", "large holes", "few samples", "photon noise"), ("none", "few samples")
OPERATORS = {
    "tuning": {
        "Gaussian blur": BLURRED,
        "camera shake": BLURRED,
        "random pixels": MASKED,
        "Cartesian MRI": SAMPLED,
        "differences": ("none",),
    },
    "other": {
        "defocus": BLURRED,
        "straight motion": BLURRED,
        "2× super-resolution": ("none", "JPEG", "wrong kernel"),
        "scratches": MASKED,
        "radial MRI": SAMPLED,
        "tomography": SAMPLED,
    },
}


def with_noise(y, flaw, sigma, random):
    if flaw == "photon noise":  # of that level at the mean brightness
        per_photon = sigma**2 / y.mean()
        return random.poisson(y.clip(0) / per_photon) * per_photon
    noise = random.normal(size=y.shape) + (1j * random.normal(size=y.shape) if np.iscomplexobj(y) else 0)
    if flaw == "correlated noise":
        noise = ndimage.gaussian_filter(noise, random.uniform(0.5, 0.9))
    y = y + sigma * noise / noise.std()
    if flaw == "JPEG":
        picture, file = Image.fromarray(np.rint(255 * y.clip(0, 1)).astype(np.uint8)), io.BytesIO()
        picture.save(file, "JPEG", quality=int(random.integers(60, 95)))
        return np.array(Image.open(file)) / 255
    return y.clip(0, 1) if flaw == "clipping" else y


TASKS = {half: 4 * sum(map(len, operators.values())) for half, operators in OPERATORS.items()}


def draw_task(half, index, small=False, seed=0):
    """Each pair of operator and flaw comes in turn, and meets another kind of image each time."""
    random = np.random.default_rng([index, half == "tuning", seed])
    pairs = [(operator, flaw) for operator, flaws in OPERATORS[half].items() for flaw in flaws]
    turn, place = divmod(index, len(pairs))
    (operator, flaw), image = pairs[place], list(IMAGES[half])[(place + turn) % len(IMAGES[half])]
    side, sigma = 32 if small else int(random.choice([96, 128])), float(np.exp(random.uniform(-6.2, -3.2)))
    scene = torch.from_numpy(IMAGES[half][image](random, side + 2 * MARGIN)).float()
    if flaw == "clipping":  # an exposure that saturates the highlights, and three lamps
        scene /= scene.quantile(random.uniform(0.97, 1))
        for top, left in random.integers(MARGIN, side, (3, 2)):
            scene[top : top + 3, left : left + 3] = random.uniform(5, 30)
    clean = scene[MARGIN:-MARGIN, MARGIN:-MARGIN].contiguous()
    if "wrong kernel" in OPERATORS[half][operator]:
        kernel, stride = kernel_of(operator, random), 1 + (operator == "2× super-resolution")
        error = random.choice([-1, 1]) * random.uniform(0.05, 0.12) if flaw == "wrong kernel" else 0
        y = blur(kernel(0), side, stride)[1](scene.flatten()).view(side // stride, -1)
        A, on_scene = blur(kernel(error), side, stride)
    else:
        A = on_scene = unblurred_operator(operator, flaw, random, side)
        y = A(clean.flatten())
    y = torch.from_numpy(with_noise(y.numpy(), flaw, sigma, random)).to(y.dtype)
    unclipped = y < 1 if flaw == "clipping" else torch.ones(y.shape, dtype=torch.bool)
    return Task(image, operator, flaw, sigma, A, y, clean, on_scene, unclipped)


def score(task, image):
    """The PSNR inside the margins. Differences do not tell the mean, and a clipped picture is compared as shown."""
    margin = (len(image) - len(task.clean)) // 2
    image, clean = image[margin : len(image) - margin, margin : len(image) - margin], task.clean
    if task.operator == "differences":
        image = image - image.mean() + clean.mean()
    if task.flaw == "clipping":
        image, clean = image.clamp(0, 1), clean.clamp(0, 1)
    return float(-10 * (image - clean).square().mean().log10())
