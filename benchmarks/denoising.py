"""`denoise` beside scikit-image's TV and, if installed, bm3d."""

import importlib.util
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from camera import Camera, photograph
from common import header, peak_memory, race, row, run
from scipy.optimize import Bounds, minimize, minimize_scalar
from skimage import color, data, io, transform, util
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

    def methods(**options):
        """Ours with total variation has the same solver and the same four directions, and no entropy."""
        plain = ours(args.device, "tv", diagonals=True, **options)
        return {"TV in hindsight": tv_in_hindsight, "tv": plain} | variants(args.device, "gradient", **options)

    table("PSNR, grey photographs", photographs(args), methods())
    if not (args.images or args.quick):
        table("PSNR, piecewise constant", flat, methods())
        table("PSNR, colour", colour_photographs(args), methods(channel_axis=-1))


def nonlocal_quality(args):
    table("PSNR, grey photographs", photographs(args), with_bm3d(variants(args.device, "nonlocal")))
    if not (args.images or args.quick):
        methods = {"nonlocal": ours(args.device, "nonlocal", channel_axis=-1)}
        table("PSNR, colour", colour_photographs(args), with_bm3d(methods))


def bm3d_in_hindsight(denoise):
    """The best σ, in steps of √2 from the noise's own level, and then at the top of a parabola."""

    def best(noisy, sigma, clean):
        level, results = np.std(noisy - clean), {}

        def score(step):
            if step not in results:
                results[step] = denoise(noisy, level * 2 ** (step / 2), clean)
            return psnr(results[step], clean)

        step = 2
        while (better := max((step, step - 1, step + 1), key=score)) != step and abs(step) < 6:
            step = better
        low, middle, high = score(step - 1), score(step), score(step + 1)
        score(step + np.clip((high - low) / (4 * middle - 2 * high - 2 * low), -1, 1))
        return results[max(results, key=score)]

    return best


def unknown_noise_table(args, title, columns, baseline):
    """``columns`` holds lists of a noisy image, what the baseline is told, and the clean image."""
    axis = -1 if next(iter(columns.values()))[0][0].ndim == 3 else None
    methods = {"noisy": lambda noisy, *_: noisy}
    methods |= {method: ours(args.device, method, False, channel_axis=axis) for method in ("gradient", "nonlocal")}
    methods |= {name: baseline(peer) for name, peer in with_bm3d({}).items()}
    header(title, *columns, "mean")
    for name in filter(methods.__contains__, args.methods or methods):
        scores = [np.mean([psnr(methods[name](*case), case[2]) for case in cases]) for cases in columns.values()]
        row(name, *(f"{score:.2f}" for score in (*scores, np.mean(scores))))


def real_pairs(args):
    if not args.pairs:
        return print("Needs --pairs.")
    columns = {}
    for path in sorted(args.pairs.glob("*noisy*")):
        noisy, clean = (
            io.imread(p)[..., :3] / 255 for p in (path, path.with_name(path.name.replace("noisy", "clean")))
        )
        columns[path.stem] = [(noisy, None, clean)]
    unknown_noise_table(args, "PSNR", columns, bm3d_in_hindsight)


def simulated_cameras(args):
    cameras = {
        "weak": Camera(5000, 98),
        "weak, processed": Camera(1500, 95, processed=True),
        "medium, no JPEG": Camera(600, bilinear=True),
        "medium": Camera(300, 90),
        "strong": Camera(40, 95),
    }
    scenes = [data.astronaut()[30:, 130:], data.chelsea()[60:, 110:], data.coffee()[40:, 250:]]
    side, columns = 32 if args.quick else 192, {}
    for name, camera in cameras.items():
        pairs = [photograph(scene[:side, :side] / 255, camera, seed) for seed, scene in enumerate(scenes)]
        level = np.mean([np.std(noisy - 255 * clean) for noisy, clean in pairs])
        columns[f"{name} ({level:.0f})"] = [(noisy / 255, None, clean) for noisy, clean in pairs]
    unknown_noise_table(args, "PSNR; the noise in levels of 255", columns, bm3d_in_hindsight)


def under_anscombe(denoise):
    """With the true gain, and the unbiased inverse of Mäkitalo and Foi (2011)."""

    def stabilised(noisy, peak, clean):
        z = 2 * np.sqrt(noisy * peak + 3 / 8)
        low, span = z.min(), np.ptp(z)
        z = (denoise((z - low) / span, 1 / span, clean) * span + low).clip(2 * np.sqrt(3 / 8))
        return (z**2 / 4 + np.sqrt(1.5) * (0.25 / z + 0.625 / z**3) - 1.375 / z**2 - 0.125) / peak

    return stabilised


def photons(args):
    images, random = [centre(image, 256) for image in photographs(args)[:4]], np.random.default_rng(1)
    columns = {
        f"peak {peak}": [(random.poisson(x * peak) / peak, peak, x) for x in images] for peak in (3, 10, 30, 200)
    }
    unknown_noise_table(args, "PSNR", columns, under_anscombe)


def textures(args):
    """Crops without a plain area, at full and at half size. Their own noise counts as detail that must stay."""
    crops = (
        data.brick(),
        data.camera()[330:, 300:],
        data.chelsea()[:150, :300],
        data.coffee()[250:, :200],
        data.astronaut()[20:150, 150:300],
    )
    scenes = [
        transform.rescale(crop, zoom, channel_axis=-1 if crop.ndim == 3 else None)
        for crop in crops
        for zoom in (1, 0.5)
    ]
    scenes = [centre(scene, 24 if args.quick else 160) for scene in scenes]
    header("σ", "Mean gain in dB", "Worst", f"Of {len(scenes)}, over 0.3 dB worse")
    for sigma in (0.005, 0.01, 0.02, 0.04):
        pairs = [(with_noise(clean, sigma), clean) for clean in scenes]
        gains = np.array(
            [psnr(te.denoise(y, channel_axis=-1 if y.ndim == 3 else None), x) - psnr(y, x) for y, x in pairs]
        )
        row(sigma, f"{gains.mean():+.1f}", f"{gains.min():+.1f}", (gains < -0.3).sum())


def stars(args):
    """Gaussian stars 3 pixels wide at half their height, measured in an aperture of 9 pixels across."""
    offsets = np.indices((32, 32)) - 15.7
    squares, peaks = np.tile((offsets**2).sum(0), (1, 1) if args.quick else (8, 8)), (3, 5, 10, 20)
    header("Flux kept, at a peak of", *(f"{peak}σ" for peak in peaks))
    for method in ("gradient", "nonlocal"):
        skies = [peak * np.exp(-squares * np.log(2) / 1.5**2) for peak in peaks]
        kept = [
            te.denoise(with_noise(x, 1), None, method)[squares < 4.5**2].sum() / x[squares < 4.5**2].sum()
            for x in skies
        ]
        row(method, *(f"{fraction:.0%}" for fraction in kept))


def traces(args):
    length, random = 100 if args.quick else 2000, np.random.default_rng(7)
    times = np.linspace(0, 1, length)
    kinds = {
        "10 steps": lambda: random.normal(size=10)[np.sort(random.integers(10, size=length))],
        "100 steps": lambda: random.normal(size=100)[np.sort(random.integers(100, size=length))],
        "ramps and steps": lambda: (times * random.uniform(4, 9)) % 1 * 3,
        "a chirp": lambda: np.sin(random.uniform(30, 60) * times**2),
    }
    sigmas = (0.05, 0.2, 0.8)
    header("Error over that of TV", *(f"σ = {sigma}" for sigma in sigmas))
    for name, draw in kinds.items():
        ratios = []
        for sigma in sigmas:
            pairs = [(x + random.normal(0, sigma, length), x) for x in (draw() for _ in range(1 if args.quick else 4))]
            ratios.append(np.mean([np.std(te.denoise(y) - x) / exact_tv_in_hindsight(y, x, sigma) for y, x in pairs]))
        row(name, *(f"{ratio:.2f}" for ratio in ratios))


def exact_tv_in_hindsight(noisy, clean, sigma):
    """The least error of 1-D total variation, whose dual is a least-squares problem with bounds."""
    adjoint = scipy.sparse.diags([-1.0, 1.0], [0, -1], (len(noisy), len(noisy) - 1))

    def error(log_weight):
        weight = sigma * np.exp(log_weight)
        solved = minimize(
            lambda p: (0.5 * ((x := noisy - adjoint @ p) @ x), -adjoint.T @ x),
            np.zeros(len(noisy) - 1),
            jac=True,
            bounds=Bounds(-weight, weight),
            options={"ftol": 1e-11},
        )
        return np.std(noisy - adjoint @ solved.x - clean)

    return minimize_scalar(error, bounds=(-1.5, 3.5), options={"xatol": 0.1}).fun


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
        for shape in [(30, 40)] if args.quick else [(1200, 1200), (3000, 4000)][: 1 + (method == "gradient")]:
            memory, seconds, pixels = peak_memory(large_image, args.device, method, *shape)
            row(method, f"{pixels / 1e6:g}", f"{memory / 2**20:.0f}", f"{seconds / pixels * 1e6:.1f}")


def add_arguments(parser):
    parser.add_argument("--images", type=Path, help="a folder of clean photographs")
    parser.add_argument("--pairs", type=Path, help="a folder of photographs named like 1_noisy.png and 1_clean.png")
    parser.add_argument("--methods", nargs="+", help="only these rows of pairs, camera and photons")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "denoise cannot tell")  # the tables show what comes of it
    parts = {"gradient": gradient_quality, "nonlocal": nonlocal_quality, "speed": speed, "large": large}
    parts |= {"textures": textures, "stars": stars, "traces": traces}
    run(__doc__, parts | {"pairs": real_pairs, "camera": simulated_cameras, "photons": photons}, add_arguments)
