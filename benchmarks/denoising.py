"""`denoise` beside scikit-image's TV and, if installed, bm3d. No image here was used to set a default."""

import importlib.util
from pathlib import Path

import numpy as np
import torch
from common import header, peak_memory, race, row, run, timed
from scipy.optimize import minimize_scalar
from skimage import color, data, io, util
from skimage.restoration import denoise_tv_chambolle

import torch_enz as te

SIGMAS = (0.02, 0.05, 0.1, 0.2)


def grey(image):
    return color.rgb2gray(image[..., :3]) if image.ndim == 3 else util.img_as_float64(image)


def centre(image, side):
    top, left = (max(0, (length - side) // 2) for length in image.shape[:2])
    return image[top : top + side, left : left + side]


def photographs(args):
    if args.images:
        images = [
            io.imread(path) for path in sorted(args.images.iterdir()) if path.suffix.lower() in (".png", ".jpg", ".tif")
        ]
    else:
        images = [getattr(data, name)() for name in ("camera", "astronaut", "chelsea", "coffee", "coins", "brick")]
    return [centre(grey(images[0]), 24)] if args.quick else [centre(grey(image), 320) for image in images]


def with_noise(image, sigma):
    return image + np.random.default_rng(1).normal(0, sigma, image.shape)


def psnr(image, clean):
    return -10 * np.log10(np.mean((image - clean) ** 2))


def ours(device, method, given=True, **options):
    def denoise(noisy, sigma, clean):
        return te.denoise(torch.from_numpy(noisy).to(device), sigma if given else None, method, **options).cpu().numpy()

    return denoise


def tv_in_hindsight(noisy, sigma, clean):
    def at(log_weight):
        return denoise_tv_chambolle(noisy, sigma * np.exp(log_weight))

    return at(minimize_scalar(lambda w: -psnr(at(w), clean), bounds=(-2.5, 1.5), options={"xatol": 0.03}).x)


def with_bm3d(methods):
    if importlib.util.find_spec("bm3d"):  # licensed for non-commercial use, so never a dependency
        import bm3d

        methods["bm3d"] = lambda noisy, sigma, clean: (bm3d.bm3d if noisy.ndim == 2 else bm3d.bm3d_rgb)(noisy, sigma)
    return methods


def table(title, images, methods):
    header(title, *(f"σ = {sigma}" for sigma in SIGMAS), "mean", "s an image")
    scores = {name: np.zeros((len(SIGMAS), len(images), 2)) for name in methods}
    for i, sigma in enumerate(SIGMAS):
        for j, clean in enumerate(images):
            for name, method in methods.items():
                found, seconds = timed(lambda m=method, c=clean, s=sigma: m(with_noise(c, s), s, c))
                scores[name][i, j] = psnr(found, clean), seconds
    for name, score in scores.items():
        row(name, *(f"{value:.2f}" for value in (*score[..., 0].mean(1), *score.mean((0, 1)))))


def on_photographs(args):
    methods = {"TV, best weight in hindsight": tv_in_hindsight}
    for method in ("gradient", "nonlocal"):
        methods |= {method: ours(args.device, method), f"{method}, without σ": ours(args.device, method, given=False)}
    table("PSNR, grey photographs", photographs(args), with_bm3d(methods))


def on_flat_images(args):
    images = [data.shepp_logan_phantom(), 1.0 * data.horse(), 1.0 * data.binary_blobs(256, rng=1)]
    methods = {"TV, best weight in hindsight": tv_in_hindsight, "gradient": ours(args.device, "gradient")}
    methods["gradient, without σ"] = ours(args.device, "gradient", given=False)
    table("PSNR, piecewise constant", [centre(image, 24) for image in images] if args.quick else images, methods)


def in_colour(args):
    images = [centre(image / 255, 24 if args.quick else 192) for image in (data.astronaut(), data.coffee())]
    methods = {method: ours(args.device, method, channel_axis=-1) for method in ("gradient", "nonlocal")}
    table("PSNR, colour", images, with_bm3d(methods))


def gradient_speed(args):
    header("512 × 512: time of gradient / time of denoise_tv_chambolle", *(f"σ = {sigma}" for sigma in SIGMAS))
    for dtype in (np.float64, np.float32):
        ratios = []
        for sigma in SIGMAS:
            noisy = with_noise(data.camera() / 255, sigma).astype(dtype)
            seconds = race(
                {
                    "ours": lambda y=noisy, s=sigma: ours(args.device, "gradient")(y, s, None),
                    "tv": lambda y=noisy, s=sigma: denoise_tv_chambolle(y, 0.75 * s),
                },
                1 if args.quick else 7,
            )
            ratios.append(f"{seconds['ours'] / seconds['tv']:.2f}")
        row(dtype.__name__, *ratios)


def large_image(device, method, height, width):
    clean = np.tile(data.astronaut(), (height // 512 + 1, width // 512 + 1, 1))[:height, :width]
    noisy = (torch.from_numpy(clean) / 255 + 0.05 * torch.randn(clean.shape)).to(device)
    return lambda: te.denoise(noisy, method=method, channel_axis=-1).numel() // 3


def large(args):
    header("colour", "megapixels", "MiB", "s a megapixel")
    for method in ("gradient", "nonlocal"):
        for shape in [(30, 40)] if args.quick else [(1000, 1200), (3000, 4000)]:
            memory, seconds, pixels = peak_memory(large_image, args.device, method, *shape)
            row(method, f"{pixels / 1e6:g}", f"{memory / 2**20:.0f}", f"{seconds / pixels * 1e6:.1f}")


if __name__ == "__main__":
    parts = {"photographs": on_photographs, "flat": on_flat_images, "colour": in_colour, "speed": gradient_speed}
    run(
        __doc__,
        parts | {"large": large},
        lambda p: p.add_argument("--images", type=Path, help="a folder of photographs"),
    )
