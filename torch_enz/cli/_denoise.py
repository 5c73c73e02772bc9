"""Remove noise from PNG, JPEG and TIFF files."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from .._checks import check_number
from ..denoising._front_door import METHODS, denoise
from ._errors import complain, first_line
from ._images import FORMATS, Picture, fit_for, read_picture, write_picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="image files")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="a file for one input, or a folder")
    parser.add_argument(
        "--sigma",
        type=float,
        help="the noise level, where white is 1 for integer pixels (default: estimated)",
    )
    parser.add_argument("--method", choices=METHODS, default="gradient", help="nonlocal is better and slower")
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    parser.add_argument("--reference", type=Path, help="the clean image, or a folder of them: print PSNR and SSIM")
    parser.add_argument("--max-megapixels", type=float, default=250, help="refuse larger images (default: 250)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.sigma is not None:
        check_number("--sigma", arguments.sigma)
    check_number("--max-megapixels", arguments.max_megapixels, positive=True, finite=False)
    try:
        torch.zeros(1, device=arguments.device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {arguments.device} cannot be used: {first_line(error)}") from None
    pairs = list(zip(arguments.inputs, _targets(arguments.inputs, arguments.output)))
    references = [] if arguments.reference is None else [_reference_of(s, arguments) for s in arguments.inputs]
    taken = {_identity(path): "is an input, and would be overwritten" for path in (*arguments.inputs, *references)}
    failures = 0
    for source, target in pairs:
        try:
            if _identity(target) in taken:
                raise ValueError(f"the output {target} {taken[_identity(target)]}")
            tqdm.write(f"{source} -> {target}{_denoise_file(source, target, arguments)}")
            taken[_identity(target)] = f"was already written for {source}"
        except (OSError, ValueError, MemoryError, RuntimeError) as error:
            complain(error, source)
            failures += 1
    return int(failures > 0)


def _targets(inputs: list[Path], output: str) -> list[Path]:
    path = Path(output)
    if path.is_dir() or output.endswith(("/", "\\")) or not path.suffix:
        return [path / source.name for source in inputs]
    if len(inputs) == 1:
        return [path]
    if path.suffix.lower() in FORMATS or path.exists():
        raise ValueError(f"with several inputs, -o must be a folder, got {output}")
    return [path / source.name for source in inputs]


def _identity(path: Path) -> object:
    """The same for all names of one file, through links and in any letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.absolute()
    return status.st_dev, status.st_ino


def _reference_of(source: Path, arguments: argparse.Namespace) -> Path:
    return arguments.reference / source.name if arguments.reference.is_dir() else arguments.reference


def _denoise_file(source: Path, target: Path, arguments: argparse.Namespace) -> str:
    """Everything that can be refused is checked before the slow part."""
    limit = arguments.max_megapixels * 1e6
    picture = fit_for(target, read_picture(source, limit))
    noisy, clean = _intensities(picture), None
    integers = picture.pixels.dtype.kind != "f"
    if integers and (arguments.sigma or 0) > 1:
        raise ValueError(f"--sigma counts white as 1, got {arguments.sigma:g}: divide it by {_white(picture)}")
    if arguments.reference is not None:
        reference = _reference_of(source, arguments)
        try:
            clean = _intensities(read_picture(reference, limit))
        except ValueError as error:
            raise ValueError(f"the reference {reference}: {error}") from None
        if clean.shape != noisy.shape:
            raise ValueError(f"the reference {reference} has shape {clean.shape[1:]}, not {noisy.shape[1:]}")

    if arguments.sigma != 0:
        image = torch.from_numpy(noisy).to(arguments.device)
        result = denoise(image, arguments.sigma, arguments.method, -1, progress=sys.stderr.isatty()).cpu().numpy()
        pixels = picture.pixels.copy()
        if integers:
            limits = np.iinfo(pixels.dtype)
            result *= limits.max
            result.round(out=result).clip(limits.min, limits.max, out=result)
        if picture.premultiplied:
            result = np.minimum(result, pixels[..., picture.colours, None])
        pixels[..., : picture.colours] = result
        picture = replace(picture, pixels=pixels)
    write_picture(target, picture)
    return "" if clean is None else _scores(clean, noisy, _intensities(read_picture(target, limit)))


def _white(picture: Picture) -> int:
    return 1 if picture.pixels.dtype.kind == "f" else np.iinfo(picture.pixels.dtype).max


def _intensities(picture: Picture) -> np.ndarray:
    colours = picture.pixels[..., : picture.colours]
    return np.divide(colours, _white(picture), dtype=np.promote_types(colours.dtype, np.float32))


def _scores(clean: np.ndarray, before: np.ndarray, after: np.ndarray) -> str:
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    span = 1.0 if clean.min() >= 0 and clean.max() <= 1 else float(np.ptp(clean)) or 1.0
    with np.errstate(divide="ignore"):
        psnr = [peak_signal_noise_ratio(clean, image, data_range=span) for image in (before, after)]
    text = f"  PSNR {psnr[0]:.2f} -> {psnr[1]:.2f} dB"
    if min(clean.shape[1:3]) < 7:  # smaller than SSIM's window
        return text
    ssim = [
        np.mean([structural_similarity(*pair, data_range=span, channel_axis=-1) for pair in zip(clean, image)])
        for image in (before, after)
    ]
    return f"{text}  SSIM {ssim[0]:.4f} -> {ssim[1]:.4f}"
