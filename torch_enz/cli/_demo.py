"""Recover a sparse signal and denoise a photograph, with ENZ and with its rivals."""

import argparse
import io
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import baselines
from .._table import format_table
from ..analysis import make_problem
from ..denoising._front_door import METHODS, denoise
from ..operators._base import seeded_normal
from ..recovery.automatic._recover import recover
from ..recovery.core._result import RecoveryWarning
from ..recovery.solvers._enz_recovery import ENZRecovery
from ._atomic import write_atomically

_SIDE, _MARGIN = 256, 24  # of a panel, in pixels
_K, _NOISE, _SIGMA = 20, 0.02, 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="the figure (default: demo.png)")


def run(arguments: argparse.Namespace) -> int:
    from skimage.data import camera
    from skimage.metrics import peak_signal_noise_ratio

    if arguments.output.suffix.lower() != ".png":
        raise ValueError(f"the figure must be a .png file, got {arguments.output}")
    A, b, x = make_problem(k=_K, noise=_NOISE)
    lams = (A.T @ b).abs().max() * torch.logspace(-1, -3, 5, device=b.device)

    def best_lam(solver: Any) -> Tensor:
        candidates = solver(lams, max_iter=3000)(A, b.expand(len(lams), -1)).x
        return candidates[(candidates - x).norm(dim=1).argmin()]

    solvers: dict[str, Callable[[], Tensor]] = {
        "recover": lambda: recover(A, b).x,
        "ENZRecovery": lambda: ENZRecovery()(A, b).x,
        "IRL1, best lam": lambda: best_lam(baselines.IRL1),
        "FISTA, best lam": lambda: best_lam(baselines.FISTA),
        "ISTA, best lam": lambda: best_lam(baselines.ISTA),
        "IHT, true k": lambda: baselines.IHT(_K)(A, b).x,
    }
    rows, signals = [], {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)  # a poor λ of the grid need not converge
        for name, solve in solvers.items():
            signals[name], seconds = _timed(solve)
            rows.append((name, f"error {(signals[name] - x).norm() / x.norm():.3f}", seconds))

    clean = torch.from_numpy(camera()[60 : 60 + _SIDE, 130 : 130 + _SIDE]) / 255
    images = {"clean": clean, "noisy": clean + _SIGMA * seeded_normal(clean.shape, clean)}
    for method in METHODS:
        images[method], seconds = _timed(denoise, images["noisy"], method=method)
        psnr = peak_signal_noise_ratio(clean.numpy(), images[method].numpy(), data_range=1)
        rows.append((f"denoise, {method}", f"PSNR {psnr:.2f}", seconds))

    print(f"Signal: {_K} of {len(x)} entries, {len(b)} measurements, {_NOISE:.0%} noise. Photograph: noise {_SIGMA}.\n")
    print(format_table(("method", "result", "seconds"), rows))
    write_atomically(arguments.output, _figure(x, signals, images))
    print(f"\nWrote {arguments.output}")
    return 0


def _timed(function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> tuple[Tensor, str]:
    start = time.perf_counter()
    return function(*args, **kwargs), f"{time.perf_counter() - start:.2f}"


def _figure(truth: Tensor, signals: dict[str, Tensor], images: dict[str, Tensor]) -> bytes:
    """Drawn with Pillow, so that the demo needs no extra."""
    from PIL import Image, ImageDraw

    pitch = _SIDE + _MARGIN
    sheet = Image.new("RGB", (len(signals) * pitch + _MARGIN, 2 * pitch + 2 * _MARGIN), "white")
    draw = ImageDraw.Draw(sheet)
    reach = truth.abs().max().sqrt() * 1.05

    def points(signal: Tensor, left: int) -> list[tuple[float, float]]:
        heights = (signal.sign() * signal.abs().sqrt() / reach).clamp(-1, 1).tolist()
        return [
            (left + i * _SIDE / len(heights), _MARGIN + (1 - h) * _SIDE / 2)
            for i, h in enumerate(heights)
            if abs(h) > 0.02
        ]

    for column, ((solver, signal), (method, image)) in enumerate(zip(signals.items(), images.items())):
        left, axis = _MARGIN + column * pitch, _MARGIN + _SIDE / 2
        draw.text((left, 4), solver, "black", font_size=15)
        draw.line((left, axis, left + _SIDE, axis), "silver")
        for u, v in points(truth, left):
            draw.line((u, axis, u, v), "black")
        for u, v in points(signal, left):
            draw.ellipse((u - 3, v - 3, u + 3, v + 3), outline="crimson")
        draw.text((left, pitch + _MARGIN + 4), method, "black", font_size=15)
        sheet.paste(Image.fromarray((image.clamp(0, 1) * 255).round().byte().numpy()), (left, pitch + 2 * _MARGIN - 2))
    draw.text((_MARGIN, pitch), "Stems: truth. Circles: estimate. Square-root scale.", "dimgray", font_size=13)
    content = io.BytesIO()
    sheet.save(content, "PNG")
    return content.getvalue()
