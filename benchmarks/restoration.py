"""`restore`, not told the noise level, beside tuned simple methods and, if installed, plug-and-play BM3D."""

import importlib.util
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from common import header, peak_memory, race, row, run
from drawn_image_baselines import baseline_scores
from drawn_images import TASKS, draw_task, score
from imaging_tasks import NOISE, data_step, gaussian, measure, operators, psnr, spokes, total_variation, tv_in_hindsight
from skimage import color, data, transform

import torch_enz as te


def photographs(args):
    images = (
        data.camera()[40:296, 130:386] / 255,
        color.rgb2gray(data.astronaut())[20:276, 100:356],
        color.rgb2gray(data.coffee())[30:286, 170:426],
    )
    return [torch.from_numpy(transform.downscale_local_mean(x, 16 if args.quick else 2)).float() for x in images]


def plug_and_play_bm3d(A, y, sigma, clean):
    """ADMM from the TV result, with the level falling from 0.08 to 0.03 + σ / 2, and the round best in hindsight."""
    import bm3d

    x = z = total_variation(A, y, sigma / 6, torch.zeros_like(clean), 100)
    scaled_dual, results = torch.zeros_like(x), []
    for level in np.geomspace(0.08, 0.03 + sigma / 2, 8):
        x = data_step(A, y, z - scaled_dual, 0.8 * float(sigma / level) ** 2 / (2 if y.is_complex() else 1), x, 30)
        z = torch.from_numpy(bm3d.bm3d((x + scaled_dual).numpy(), level)).float()
        scaled_dual += x - z
        results.append(z)
    return max(results, key=partial(psnr, clean=clean))


def without_sigma(method, device):
    return lambda A, y, sigma, clean: te.restore(A, y.to(device), None, method, shape=clean.shape, real=True).cpu()


def photograph_tasks(args):
    images = photographs(args)[: 1 if args.quick else None]
    methods = {"TV": tv_in_hindsight} | {name: without_sigma(name, args.device) for name in ("gradient", "nonlocal")}
    if importlib.util.find_spec("bm3d") and not args.quick:  # licensed for non-commercial use, so never a dependency
        methods["BM3D"] = plug_and_play_bm3d
    methods = {name: method for name, method in methods.items() if name in (args.methods or methods)}
    header("PSNR", "σ", *methods)
    tasks, table = [operators(len(images[0]), seed) for seed in range(len(images))], []
    for name, sigma in [(name, sigma) for name in tasks[0] for sigma in NOISE][: 1 if args.quick else None]:
        cases = [(task[name], measure(task[name], x, sigma, 1), sigma, x) for task, x in zip(tasks, images)]
        table.append([np.mean([psnr(method(*case), case[-1]) for case in cases]) for method in methods.values()])
        row(name, sigma, *(f"{value:.2f}" for value in table[-1]))
    row("mean", "", *(f"{value:.2f}" for value in np.mean(table, 0)))


def drawn_outcome(task, device):
    """The lead over the best simple method in dB, whether restore warned, and whether it fell below its input."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", te.RecoveryWarning)
        ours = score(task, without_sigma("gradient", device)(task.A, task.y, None, task.clean))
    below_input = task.y.shape == task.clean.shape and ours < score(task, task.y)
    return ours - max(baseline_scores(task).values()), bool(caught), below_input and not caught


def drawn(args):
    groups = defaultdict(list)
    for half, count in TASKS.items():
        for index in range(2 if args.quick else count):
            task = draw_task(half, index, args.quick, args.seed)
            outcome = drawn_outcome(task, args.device)
            for rank, name in enumerate(("all", half, f"flaw: {task.flaw}", f"image: {task.image}")):
                groups[rank, name].append(outcome)
    header("", "Tasks", "Mean lead", "Median", "Over 1 dB behind", "Warned", "Silently below its input")
    for (_, name), outcomes in sorted(groups.items()):
        leads, warned, silent = map(np.array, zip(*outcomes))
        counts = (leads < -1).sum(), warned.sum(), silent.sum()
        row(name, len(leads), f"{leads.mean():+.2f}", f"{np.median(leads):+.2f}", *counts)


def phantom(args):
    side = 16 if args.quick else 200
    x = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (side, side), 0, anti_aliasing=False)).float()
    tasks = {
        "4× lines": operators(side, 0)["4× MRI"],
        "24 spokes": te.operators.SubsampledFourier(x.shape, spokes(side, 24)),
    }
    header("PSNR", "σ", "TV", "gradient", "gradient, not told that x is real")
    for name, sigma in [(name, sigma) for name in tasks for sigma in (0.003, 0.03)][: 1 if args.quick else None]:
        case = (tasks[name], measure(tasks[name], x, sigma, 1), sigma, x)
        results = tv_in_hindsight(*case), without_sigma("gradient", args.device)(*case), te.restore(*case[:2])
        row(name, sigma, *(f"{psnr(result, x):.2f}" for result in results))


def speed(args):
    """deepinv's proximal gradient with its TV prior, at a good weight, until its own test of convergence."""
    import deepinv

    x = torch.from_numpy(data.camera()[:: 32 if args.quick else 2, :: 32 if args.quick else 2] / 255).float()[
        None, None
    ]
    physics = deepinv.physics.BlurFFT(x.shape[1:], gaussian(1.6, 6)[None, None])
    y = physics.A(x) + 0.01 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    peer = deepinv.optim.optim_builder(
        "PGD",
        prior=deepinv.optim.TVPrior(n_it_max=20),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 7e-4},
        max_iter=3 if args.quick else 2000,
        early_stop=True,
        thres_conv=1e-5,
    )
    solvers, results = {"gradient": partial(te.restore, physics, y), "deepinv's TV": partial(peer, y, physics)}, {}
    seconds = race({name: lambda name=name: results.update({name: solvers[name]()}) for name in solvers}, 1)
    header("Gaussian blur, 256²", "PSNR", "s", "over deepinv's")
    for name, value in seconds.items():
        row(name, f"{psnr(results[name], x):.2f}", f"{value:.1f}", f"{value / list(seconds.values())[1]:.2f}")


def blurred(device, side):
    x = torch.from_numpy(transform.resize(data.camera(), (side, side))).float().to(device)
    A = te.operators.Convolution(gaussian(1.6, 6), x.shape, "periodic")
    y = A(x) + 0.01 * torch.randn_like(x)
    return lambda: te.restore(A, y).numel()


def memory(args):
    header("side", "MiB", "bytes a pixel", "s")
    for side in (16,) if args.quick else (256, 512, 1024):
        peak, seconds, pixels = peak_memory(blurred, args.device, side)
        row(side, f"{peak / 2**20:.0f}", f"{peak / pixels:.0f}", f"{seconds:.1f}")


def add_arguments(parser):
    parser.add_argument("--methods", nargs="+", help="only these columns of photographs")
    parser.add_argument("--seed", type=int, default=3, help="of the drawn tasks; 0 to 2 served in development")


if __name__ == "__main__":
    parts = {"drawn": drawn, "photographs": photograph_tasks, "phantom": phantom, "speed": speed, "memory": memory}
    run(__doc__, parts, add_arguments)
