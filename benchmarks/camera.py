"""A simulated camera: mosaic, photon and read noise, demosaicing, colour correction, gamma and JPEG."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter

LENS_BLUR = 0.6  # pixels
GAINS = np.array([1.9, 1.0, 1.6])  # white balance
CORRECTION = np.array([[1.5, -0.4, -0.1], [-0.2, 1.4, -0.2], [0.0, -0.5, 1.5]])
TENT, CROSS = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4


class Camera(NamedTuple):
    photons: float  # at white
    quality: int | None = None  # of the JPEG
    bilinear: bool = False  # or else red and blue follow green's detail
    processed: bool = False  # colours smoothed and edges sharpened, as a camera's own JPEG has them


def to_light(image):
    return np.where(image > 0.04045, ((image + 0.055) / 1.055) ** 2.4, image / 12.92)


def from_light(light):
    light = light.clip(0, 1)
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def develop(mosaic, sites, camera):
    green = convolve(mosaic * sites[..., 1], CROSS, mode="mirror")
    base = 0 if camera.bilinear else green
    red, blue = (base + convolve((mosaic - base) * sites[..., c], TENT, mode="mirror") for c in (0, 2))
    image = from_light(np.dstack([red, green, blue]) @ CORRECTION.T)
    if camera.processed:
        luma = image @ [0.299, 0.587, 0.114]
        sharp = 1.5 * luma - 0.5 * gaussian_filter(luma, 1.0)
        image = sharp[..., None] + gaussian_filter(image - luma[..., None], (2.0, 2.0, 0))
    return image.clip(0, 1)


def photograph(scene, camera, seed=0):
    """The 8-bit picture of an sRGB ``scene``, and what the same camera would give without noise or JPEG."""
    rows, columns = np.indices(scene.shape[:2])
    sites = (rows % 2 + columns % 2)[..., None] == np.arange(3)
    light = gaussian_filter(to_light(scene), (LENS_BLUR, LENS_BLUR, 0))
    mosaic = (light @ np.linalg.inv(CORRECTION).T * sites).sum(-1).clip(0)
    random, per_photon = np.random.default_rng(seed), sites @ GAINS / camera.photons
    counts = random.poisson(mosaic / per_photon) + random.normal(0, 1.5, mosaic.shape)
    picture = (develop(counts * per_photon, sites, camera) * 255).round().astype(np.uint8)
    if camera.quality:
        file = io.BytesIO()
        Image.fromarray(picture).save(file, "JPEG", quality=camera.quality, subsampling=1 if camera.processed else 2)
        picture = np.array(Image.open(file))
    return picture, develop(mosaic, sites, camera)
