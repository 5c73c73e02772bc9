"""`denoise` beside scikit-image's TV and, if installed, bm3d. No image here was used to set a default."""

import importlib.util
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import header, peak_memory, race, row, run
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
        return denoise_tv_chambolle(noisy, sigma * np.exp(log_weight), channel_axis=-1 if noisy.ndim == 3 else None)

    return at(minimize_scalar(lambda w: -psnr(at(w), clean), bounds=(-2.5, 1.5), options={"xatol": 0.03}).x)


def with_bm3d(methods):
    if importlib.util.find_spec("bm3d"):  # licensed for non-commercial use, so never a dependency
        import bm3d

        methods["bm3d"] = lambda noisy, sigma, clean: (bm3d.bm3d if noisy.ndim == 2 else bm3d.bm3d_rgb)(noisy, sigma)
    return methods


def table(title, images, methods):
    header(title, *(f"σ = {sigma}" for sigma in SIGMAS), "mean")
    for name, method in methods.items():
        scores = [np.mean([psnr(method(with_noise(x, sigma), sigma, x), x) for x in images]) for sigma in SIGMAS]
        row(name, *(f"{score:.2f}" for score in (*scores, np.mean(scores))))
    print()


def variants(device, method, **options):
    return {method: ours(device, method, **options), f"{method}, without σ": ours(device, method, False, **options)}


def colour_photographs(args):
    return [centre(image / 255, 24 if args.quick else 192) for image in (data.astronaut(), data.coffee())]


def gradient_quality(args):
    flat = [data.shepp_logan_phantom(), 1.0 * data.horse(), 1.0 * data.binary_blobs(256, rng=1)]
    rival = {"TV, best weight in hindsight": tv_in_hindsight}
    table("PSNR, grey photographs", photographs(args), rival | variants(args.device, "gradient"))
    if not (args.images or args.quick):
        table("PSNR, piecewise constant", flat, rival | variants(args.device, "gradient"))
        table("PSNR, colour", colour_photographs(args), rival | variants(args.device, "gradient", channel_axis=-1))


def nonlocal_quality(args):
    table("PSNR, grey photographs", photographs(args), with_bm3d(variants(args.device, "nonlocal")))
    if not (args.images or args.quick):
        methods = {"nonlocal": ours(args.device, "nonlocal", channel_axis=-1)}
        table("PSNR, colour", colour_photographs(args), with_bm3d(methods))


def speed(args):
    def tv(noisy, sigma, clean):
        return denoise_tv_chambolle(noisy, 0.75 * sigma)

    contests = {
        "gradient / TV, 512², float64": ("gradient", tv, 512, np.float64, 7),
        "gradient / TV, 512², float32": ("gradient", tv, 512, np.float32, 7),
    }
    for peer in with_bm3d({}).values():
        contests["nonlocal / bm3d, 256²"] = ("nonlocal", peer, 256, np.float64, 2)
    header("time ratio (our seconds)", *(f"σ = {sigma}" for sigma in SIGMAS))
    for name, (method, peer, side, dtype, rounds) in contests.items():
        cells = []
        for sigma in SIGMAS:
            noisy = with_noise(centre(data.camera() / 255, 24 if args.quick else side), sigma).astype(dtype)
            functions = {"ours": ours(args.device, method), "peer": peer}
            seconds = race({key: partial(f, noisy, sigma, None) for key, f in functions.items()}, rounds)
            cells.append(f"{seconds['ours'] / seconds['peer']:.2f} ({seconds['ours']:.2f})")
        row(name, *cells)


def large_image(device, method, height, width):
    clean = np.tile(data.astronaut(), (height // 512 + 1, width // 512 + 1, 1))[:height, :width]
    noisy = (torch.from_numpy(clean) / 255 + 0.05 * torch.randn(clean.shape)).to(device)
    return lambda: te.denoise(noisy, method=method, channel_axis=-1).numel() // 3


def large(args):
    header("colour", "megapixels", "MiB", "s a megapixel")
    for method in ("gradient", "nonlocal"):
        for shape in [(30, 40)] if args.quick else [(1200, 1200), (3000, 4000)]:
            memory, seconds, pixels = peak_memory(large_image, args.device, method, *shape)
            row(method, f"{pixels / 1e6:g}", f"{memory / 2**20:.0f}", f"{seconds / pixels * 1e6:.1f}")


if __name__ == "__main__":
    parts = {"gradient": gradient_quality, "nonlocal": nonlocal_quality, "speed": speed, "large": large}
    run(__doc__, parts, lambda parser: parser.add_argument("--images", type=Path, help="a folder of photographs"))
