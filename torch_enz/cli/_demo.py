"""Train a network to choose pixels, recover spikes and a photograph, and denoise, each beside the usual methods."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import baselines
from .._inverse._warning import RecoveryWarning
from .._table import format_table
from ..analysis import make_problem
from ..imaging._denoise import METHODS, denoise
from ..operators import Operator, SubsampledDCT, as_operator, compose
from ..operators._base import Rows, seeded_normal
from ..penalties._classic import L1Penalty
from ..recovery.automatic._recover import recover
from ..recovery.solvers._enz_recovery import ENZRecovery
from ._atomic import write_atomically
from ._demo_figure import SIDE, figure
from ._demo_network import PIXELS, choose_pixels, faces

_K, _NOISE, _SIGMA = 20, 0.02, 0.1
_FACE, _SAMPLED, _PIXEL_NOISE = (slice(90, 218), slice(180, 308)), 0.4, 0.01
_Rows = list[tuple[str, str, str]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="the figure (default: demo.png)")


def run(arguments: argparse.Namespace) -> int:
    from skimage.data import camera

    if arguments.output.suffix.lower() != ".png":
        raise ValueError(f"the figure must be a .png file, got {arguments.output}")
    chosen, chosen_rows = _chosen()
    photograph = torch.from_numpy(camera()) / 255
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)  # a poor λ of a baseline's grid need not converge
        (truth, spikes, spike_rows), (sensed, sensed_rows) = _spikes(), _sensed(photograph[_FACE])
    denoised, denoised_rows = _denoised(photograph[60 : 60 + SIDE, 130 : 130 + SIDE])
    print(f"Faces: a network chooses {PIXELS} pixels and redraws unseen faces from them.")
    print(f"Spikes: {_K} of {len(truth)} entries from 64 measurements with {_NOISE:.0%} noise.")
    print(f"Photograph: {_SAMPLED:.0%} of the pixels, in a basis of cosines. Denoising: noise of {_SIGMA}.\n")
    print(format_table(("method", "result", "seconds"), chosen_rows + spike_rows + sensed_rows + denoised_rows))
    write_atomically(arguments.output, figure(truth, spikes, chosen, sensed, denoised))
    print(f"\nWrote {arguments.output}")
    return 0


def _chosen() -> tuple[dict[str, Tensor], _Rows]:
    training, test = faces()
    rows, pixels, redrawn = [], {}, {}
    for name, penalty in (("entropy", None), ("group lasso", L1Penalty())):
        choice, seconds = _timed(choose_pixels, training, test, penalty)
        pixels[f"{PIXELS} pixels, {name}"], redrawn[f"redrawn, {name}"] = choice.pixels, _four(choice.redrawn)
        rows.append((f"faces, {name}", f"unexplained variance {choice.unexplained:.3f}", seconds))
    return pixels | {"unseen faces": _four(test)} | redrawn, rows


def _four(images: Tensor) -> Tensor:
    """The first four as one square picture."""
    return torch.cat([torch.cat(list(pair), 1) for pair in images[:4].split(2)])


def _spikes() -> tuple[Tensor, dict[str, Tensor], _Rows]:
    A, b, x = make_problem(k=_K, noise=_NOISE)
    solvers: dict[str, Callable[[], Tensor]] = {
        "recover": lambda: recover(A, b).x,
        "ENZRecovery": lambda: ENZRecovery()(A, b).x,
        "IRL1, best lam": lambda: _in_hindsight(baselines.IRL1, as_operator(A), b, x, 3000),
        "FISTA, best lam": lambda: _in_hindsight(baselines.FISTA, as_operator(A), b, x, 3000),
        "ISTA, best lam": lambda: _in_hindsight(baselines.ISTA, as_operator(A), b, x, 3000),
        "IHT, true k": lambda: baselines.IHT(_K)(A, b).x,
    }
    rows, signals = [], {}
    for name, solve in solvers.items():
        signals[name], seconds = _timed(solve)
        rows.append((name, f"error {(signals[name] - x).norm() / x.norm():.3f}", seconds))
    return x, signals, rows


def _sensed(clean: Tensor) -> tuple[dict[str, Tensor], _Rows]:
    """A photograph is compressible in cosines, and not sparse."""
    cosines = SubsampledDCT(clean.shape, torch.ones_like(clean, dtype=torch.bool))
    seen = seeded_normal((clean.numel(),), clean, seed=1).topk(int(_SAMPLED * clean.numel())).indices
    pixels = Rows(clean.numel(), seen, torch.ones_like(seen, dtype=clean.dtype))
    A = compose(pixels, as_operator((cosines.adjoint, cosines.forward), cosines.shape))
    b = pixels(clean.flatten()) + _PIXEL_NOISE * seeded_normal(seen.shape, clean)
    solvers: dict[str, Callable[[], Tensor]] = {
        "photograph, recover": lambda: recover(A, b).x,
        "photograph, L1 at best lam": lambda: _in_hindsight(baselines.FISTA, A, b, cosines(clean.flatten()), 200),
    }
    rows, images = [], {"photograph": clean, "its sampled pixels": pixels.adjoint(b).view(clean.shape)}
    for name, solve in solvers.items():
        x, seconds = _timed(solve)
        images[name] = cosines.adjoint(x).view(clean.shape)
        rows.append((name, _psnr(images[name], clean), seconds))
    return images, rows


def _denoised(clean: Tensor) -> tuple[dict[str, Tensor], _Rows]:
    rows, images = [], {"clean": clean, "noisy": clean + _SIGMA * seeded_normal(clean.shape, clean)}
    for method in METHODS:
        images[method], seconds = _timed(denoise, images["noisy"], method=method)
        rows.append((f"denoise, {method}", _psnr(images[method], clean), seconds))
    return images, rows


def _in_hindsight(solver: Any, A: Operator, b: Tensor, x: Tensor, steps: int) -> Tensor:
    """The answer closest to x, over a grid of λ."""
    lams = A.adjoint(b).abs().max() * torch.logspace(-1, -4, 7, device=b.device)
    candidates = solver(lams, max_iter=steps)(A, b.expand(len(lams), -1)).x
    return candidates[(candidates - x).norm(dim=1).argmin()]


def _psnr(image: Tensor, clean: Tensor) -> str:
    from skimage.metrics import peak_signal_noise_ratio

    return f"PSNR {peak_signal_noise_ratio(clean.numpy(), image.numpy(), data_range=1):.2f}"


def _timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, str]:
    start = time.perf_counter()
    return function(*args, **kwargs), f"{time.perf_counter() - start:.2f}"
