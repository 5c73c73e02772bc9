"""Crops with known noise, on which the constants of `denoise` are fitted. None shows an image of `denoising.py`."""

import io
from functools import cache

import numpy as np
from camera import Camera, photograph
from PIL import Image
from scipy import ndimage
from skimage import color, data, draw, transform, util
from sklearn.datasets import load_sample_image

KINDS = ("white", "white", "filtered", "camera", "grey")  # of noise, in turn
PICTURES = ("grass", "gravel", "immunohistochemistry", "hubble_deep_field", "moon", "rocket", "retina", "page", "cell")


@cache
def pictures():
    others = data.stereo_motorcycle()[0], load_sample_image("china.jpg"), load_sample_image("flower.jpg")
    return [util.img_as_float(image) for image in (*(getattr(data, name)() for name in PICTURES), *others)]


def dead_leaves(random, side):
    """Discs of all sizes that hide each other, which gives the statistics of a natural scene (Matheron, 1968)."""
    image, least, saturation = np.full((2 * side, 2 * side, 3), 0.5), random.uniform(1, 8), random.uniform(0.02, 0.2)
    for radius in least / np.sqrt(random.uniform((least / side) ** 2, 1, min(round(4 * (side / least) ** 2), 6000))):
        disc = draw.disk(random.uniform(0, 2 * side, 2), radius, shape=image.shape)
        image[disc] = random.uniform(0.2, 0.8) + random.uniform(-saturation, saturation, 3)
    return transform.downscale_local_mean(image, (2, 2, 1))


def scene(random, side):
    """In colour. Shrinking a picture makes its texture finer, and weakens the noise that it came with."""
    if random.random() < 0.15:
        return dead_leaves(random, side)
    image = pictures()[random.integers(len(pictures()))]
    image = color.gray2rgb(image) if image.ndim == 2 else image
    factor = random.integers(1, min(min(image.shape[:2]) // side, 4) + 1)
    top, left = (random.integers(length - factor * side + 1) for length in image.shape[:2])
    crop = image[top : top + factor * side, left : left + factor * side]
    return transform.downscale_local_mean(crop, (factor, factor, 1))


def with_camera_noise(scene, random):
    photons, quality = np.exp(random.uniform(3, 8.5)), random.choice([None, None, 90, 95, 98])
    noisy, clean = photograph(scene, Camera(photons, quality, *(random.random(2) < 0.5)), random)
    return noisy / 255, clean


def with_grey_noise(scene, random):
    """A camera's own JPEG: its pixels are finer than its lens, and its colour noise is already removed."""
    side, zoom = len(scene), random.uniform(1, 2.5)
    clean = transform.resize(scene[: round(side / zoom), : round(side / zoom)], (side, side), order=3).clip(0, 1)
    noise = ndimage.gaussian_filter(random.normal(size=(side, side)), random.uniform(0.4, 1.1))
    noisy = clean + np.exp(random.uniform(-5, -3.2)) * (noise / noise.std())[..., None]
    picture, file = Image.fromarray(np.rint(255 * noisy.clip(0, 1)).astype(np.uint8)), io.BytesIO()
    picture.save(file, "JPEG", quality=int(random.integers(85, 99)))
    return np.array(Image.open(file)) / 255, clean


def noisy_crop(seed):
    """The kind of noise, the noisy image and the clean one, as (H, W, 1) or (H, W, 3)."""
    random = np.random.default_rng(seed)
    clean, kind = scene(random, random.choice([48, 96, 128, 176])), KINDS[seed % len(KINDS)]
    if kind in ("camera", "grey"):
        pair = with_grey_noise(clean, random) if kind == "grey" else with_camera_noise(clean, random)
        monochrome = random.random() < 0.3
        return kind, *(image.mean(2, keepdims=True) if monochrome else image for image in pair)
    if random.random() < 0.5 or np.ptp(clean, axis=2).max() == 0:
        clean = clean.mean(2, keepdims=True)
    width = random.uniform(0.5, 1.2) if kind == "filtered" else 0
    noise = ndimage.gaussian_filter(random.normal(size=clean.shape), (width, width, 0))
    return kind, clean + np.exp(random.uniform(-5.3, -1.9)) * noise / noise.std(), clean
