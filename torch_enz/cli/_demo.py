"""Train a network to choose pixels, recover spikes and a photograph, and denoise, each beside the usual methods."""

import argparse
import io
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import baselines
from .._inverse._warning import RecoveryWarning
from ..analysis import make_problem
from ..imaging._denoise import METHODS, denoise
from ..operators import Operator, SubsampledDCT, as_operator, compose
from ..operators._base import Rows, seeded_normal
from ..penalties._classic import L1Penalty
from ..penalties._separable import SeparablePenalty
from ..recovery.automatic._recover import recover
from ..recovery.solvers._enz_recovery import ENZRecovery
from ..training._report import format_table
from ..training.regularizers.proximal._proximal import Proximal
from ._console import say
from ._files import write_atomically

PIXELS = 12
_FACES, _TRAINING_FACES = 100, 80  # the other images of scikit-image's sample are not faces
_HIDDEN = 16
_STEPS = 600
_LEARNING_RATE = 3e-3
_RED = (1.0, 0.1, 0.1)
SIDE, _MARGIN = 256, 24  # of a panel, in pixels
_K = 20
_NOISE = 0.02
_SIGMA = 0.1
_FACE = (slice(90, 218), slice(180, 308))
_SAMPLED = 0.4
_PIXEL_NOISE = 0.01
_Rows = list[tuple[str, str, str]]


class Choice(NamedTuple):
    pixels: Tensor  # the mean face in colour, with the chosen pixels in red
    redrawn: Tensor  # the test faces
    unexplained: float  # the fraction of their variance


def faces() -> tuple[Tensor, Tensor]:
    """Training and test images from Labeled Faces in the Wild (Huang et al., 2007), each also mirrored."""
    from skimage.data import lfw_subset

    images = torch.from_numpy(lfw_subset()[:_FACES]).float()
    training, test = (torch.cat([part, part.flip(-1)]) for part in images.split(_TRAINING_FACES))
    return training, test


def choose_pixels(training: Tensor, test: Tensor, penalty: SeparablePenalty | None) -> Choice:
    mean = training.mean(0)
    spread = (training - mean).std()
    seen, unseen = (((images - mean) / spread).flatten(1) for images in (training, test))
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        model = nn.Sequential(nn.Linear(mean.numel(), _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, mean.numel()))
    optimizer = torch.optim.Adam(model.parameters(), _LEARNING_RATE)
    proximal = Proximal(model, optimizer, count=PIXELS, steps=_STEPS, groups="input", include="0", penalty=penalty)
    for _ in range(_STEPS):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(seen), seen).backward()
        optimizer.step()
    redrawn = model(unseen).detach()
    chosen = proximal.support()["0.weight"].view(*mean.shape, 1)
    return Choice(
        torch.where(chosen, torch.tensor(_RED), mean[..., None]),
        mean + spread * redrawn.view_as(test),
        ((redrawn - unseen).square().sum() / unseen.square().sum()).item(),
    )


def figure(truth: Tensor, signals: dict[str, Tensor], *image_rows: dict[str, Tensor]) -> bytes:
    """A PNG file with a row of signals, and rows of grey or colour images below it."""
    from PIL import Image, ImageDraw

    pitch = SIDE + _MARGIN
    sheet = Image.new("RGB", (len(signals) * pitch + _MARGIN, (1 + len(image_rows)) * pitch + 2 * _MARGIN), "white")
    draw = ImageDraw.Draw(sheet)
    reach = truth.abs().max().sqrt() * 1.05

    def points(signal: Tensor, left: int) -> list[tuple[float, float]]:
        heights = (signal.sign() * signal.abs().sqrt() / reach).clamp(-1, 1).tolist()
        return [
            (left + i * SIDE / len(heights), _MARGIN + (1 - h) * SIDE / 2)
            for i, h in enumerate(heights)
            if abs(h) > 0.02
        ]

    for column, (solver, signal) in enumerate(signals.items()):
        left = _MARGIN + column * pitch
        axis = _MARGIN + SIDE / 2
        draw.text((left, 4), solver, "black", font_size=15)
        draw.line((left, axis, left + SIDE, axis), "silver")
        for u, v in points(truth, left):
            draw.line((u, axis, u, v), "black")
        for u, v in points(signal, left):
            draw.ellipse((u - 3, v - 3, u + 3, v + 3), outline="crimson")
    for row, images in enumerate(image_rows, 1):
        for column, (name, image) in enumerate(images.items()):
            left = _MARGIN + column * pitch
            top = row * pitch + _MARGIN
            draw.text((left, top + 4), name, "black", font_size=15)
            panel = Image.fromarray((image.clamp(0, 1) * 255).round().byte().numpy())
            sheet.paste(panel.resize((SIDE, SIDE), Image.Resampling.NEAREST), (left, top + _MARGIN - 2))
    draw.text((_MARGIN, pitch), "Stems: truth. Circles: estimate. Square-root scale.", "dimgray", font_size=13)
    content = io.BytesIO()
    sheet.save(content, "PNG")
    return content.getvalue()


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
        (truth, spikes, spike_rows) = _spikes()
        (sensed, sensed_rows) = _sensed(photograph[_FACE])
    denoised, denoised_rows = _denoised(photograph[60 : 60 + SIDE, 130 : 130 + SIDE])
    say(f"Faces: a network chooses {PIXELS} pixels and redraws unseen faces from them.")
    say(f"Spikes: {_K} of {len(truth)} entries from 64 measurements with {_NOISE:.0%} noise.")
    say(f"Photograph: {_SAMPLED:.0%} of the pixels, in a basis of cosines. Denoising: noise of {_SIGMA}.", "")
    rows = chosen_rows + spike_rows + sensed_rows + denoised_rows
    say(*format_table(("method", "result", "seconds"), rows).splitlines())
    write_atomically(arguments.output, figure(truth, spikes, chosen, sensed, denoised))
    say("", f"Wrote {arguments.output}")
    return 0


def _chosen() -> tuple[dict[str, Tensor], _Rows]:
    training, test = faces()
    rows = []
    pixels = {}
    redrawn = {}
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
    rows = []
    signals = {}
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
    rows = []
    images = {"photograph": clean, "its sampled pixels": pixels.adjoint(b).view(clean.shape)}
    for name, solve in solvers.items():
        x, seconds = _timed(solve)
        images[name] = cosines.adjoint(x).view(clean.shape)
        rows.append((name, _psnr(images[name], clean), seconds))
    return images, rows


def _denoised(clean: Tensor) -> tuple[dict[str, Tensor], _Rows]:
    rows = []
    images = {"clean": clean, "noisy": clean + _SIGMA * seeded_normal(clean.shape, clean)}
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
