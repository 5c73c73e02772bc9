"""Remove noise from image files."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from .._utils._checks import check_number
from .._utils._extras import MissingExtraError
from ..imaging._denoise import Denoised, denoise_and_report
from ..imaging.priors._prior import METHODS, Prior
from ._console import complain, first_line, say
from ._files import Job, identity, plan, write_atomically
from ._images import Picture, open_conversion, read_picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="image files, or folders of them")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="a file for one input, or a folder")
    parser.add_argument(
        "--sigma",
        type=float,
        help="the level of white noise, where white is 1 for integer pixels (default: find the noise of each image)",
    )
    parser.add_argument("--method", choices=METHODS, default="gradient", help="nonlocal is better and slower")
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    parser.add_argument("--reference", type=Path, help="the clean image, or a folder of them: print PSNR and SSIM")
    parser.add_argument(
        "--max-megapixels",
        type=float,
        default=250,
        help="refuse larger files; every frame counts, and so does every four bands (default: 250)",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.sigma is not None:
        check_number("--sigma", arguments.sigma)
    check_number("--max-megapixels", arguments.max_megapixels, positive=True, finite=False)
    try:
        torch.zeros(1, device=arguments.device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {arguments.device} cannot be used: {first_line(error)}") from None
    jobs = plan(arguments.inputs, arguments.output)
    references = [] if arguments.reference is None else [_reference_of(job, arguments) for job in jobs]
    inputs = (*(job.source for job in jobs), *references)
    taken = {identity(path): "is an input, and would be overwritten" for path in inputs}
    failures = 0
    for job in jobs:
        try:
            if identity(job.target) in taken:
                raise ValueError(f"the output {job.target} {taken[identity(job.target)]}: change -o")
            say(f"{job.source} -> {job.target}{_denoise_file(job, arguments)}")
            taken[identity(job.target)] = f"was already written for {job.source}"
        except MissingExtraError:
            raise
        except Exception as error:  # no file may stop the others
            complain(error, job.source)
            failures += 1
    return int(failures > 0)


def _reference_of(job: Job, arguments: argparse.Namespace) -> Path:
    return arguments.reference / job.name if arguments.reference.is_dir() else arguments.reference


def _denoise_file(job: Job, arguments: argparse.Namespace) -> str:
    limit = arguments.max_megapixels * 1e6
    sigma = arguments.sigma
    pictures, encode = open_conversion(job.source, job.target, limit)
    for picture in pictures:
        if picture.white > 1 and (sigma or 0) > 1:
            raise ValueError(f"--sigma counts white as 1, got {sigma:g}: divide it by {picture.white}")
    if arguments.reference is not None:
        reference = _reference_of(job, arguments)
        noisy = intensities(read_picture(job.source, limit))
        try:
            clean = intensities(read_picture(reference, limit))
        except ValueError as error:
            raise ValueError(f"the reference {reference}: {error}") from None
        if clean.shape != noisy.shape:
            raise ValueError(
                f"the reference {reference} has shape {clean.shape}, not {noisy.shape}: change --reference"
            )

    results = [None if sigma == 0 else _denoised(picture, job, arguments) for picture in pictures]
    new = [p if r is None else with_intensities(p, r.image.cpu().numpy()) for p, r in zip(pictures, results)]
    write_atomically(job.target, encode(new))
    text = "" if sigma is not None else _noise_found([r for p, r in zip(pictures, results) if r and not p.reduced])
    if arguments.reference is not None:
        after = intensities(read_picture(job.target, limit))
        text += scores(clean, noisy, after[..., : clean.shape[-1]]) if after.shape[-1] >= clean.shape[-1] else ""
    return text


def _denoised(picture: Picture, job: Job, arguments: argparse.Namespace) -> Denoised | None:
    values = intensities(picture)
    if not np.isfinite(values).any():
        return None
    sigma = None if picture.reduced else arguments.sigma  # shrinking changed its noise
    image = torch.from_numpy(values).to(arguments.device)
    with warnings.catch_warnings(record=True) as caught:
        result = denoise_and_report(image, sigma, Prior(arguments.method), -1)
    for warning in caught:
        complain(Warning(warning.message), job.source)
    return result


def _noise_found(results: list[Denoised]) -> str:
    if not results:
        return "  left as it was"
    levels = torch.cat([r.levels.flatten() for r in results])
    doubt = torch.cat([r.doubts.flatten() for r in results]).max()
    level = " to ".join(dict.fromkeys(f"{end:.3g}" for end in levels.aminmax()))
    unsure = f" (unsure, since no area is plain: if the grain that is left is noise, pass --sigma {doubt:.2g})"
    return f"  noise sigma {level}{unsure if doubt else ''}"


def intensities(picture: Picture) -> np.ndarray:
    """Of all channels but alpha, with white at 1, and NaN where there is no data."""
    stored = picture.pixels[..., picture.measured]
    values = np.divide(stored, picture.white, dtype=np.promote_types(stored.dtype, np.float32))
    values[_is_nodata(stored, picture)] = np.nan
    return values


def with_intensities(picture: Picture, values: np.ndarray) -> Picture:
    """``values`` is used up."""
    pixels = picture.pixels.copy()
    stored = pixels[..., picture.measured]
    missing = ~np.isfinite(values)
    if stored.dtype.kind != "f":
        values[missing] = 0
        values *= picture.white
        highest = picture.white if stored.itemsize < 8 else np.nextafter(picture.white, 0.0)
        values.round(out=values).clip(np.iinfo(stored.dtype).min, highest, out=values)
    if picture.premultiplied:
        alpha = next(i for i in range(pixels.shape[-1]) if i not in picture.measured)
        values[..., : picture.colours] = np.minimum(values[..., : picture.colours], pixels[..., alpha, None])
    new = values.astype(stored.dtype)
    pixels[..., picture.measured] = np.where(missing | _is_nodata(new, picture), stored, new)  # no data is made up
    return replace(picture, pixels=pixels)


def _is_nodata(stored: np.ndarray, picture: Picture) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.zeros(stored.shape, bool) if picture.nodata is None else stored == picture.nodata


def scores(clean: np.ndarray, before: np.ndarray, after: np.ndarray) -> str:
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    known = np.isfinite(clean) & np.isfinite(before)
    values = clean[known]
    span = 1.0 if values.min() >= 0 and values.max() <= 1 else float(np.ptp(values)) or 1.0
    with np.errstate(divide="ignore"):
        psnr = [peak_signal_noise_ratio(values, image[known], data_range=span) for image in (before, after)]
    text = f"  PSNR {psnr[0]:.2f} -> {psnr[1]:.2f} dB"
    if min(clean.shape[1:3]) < 7 or not known.all():  # SSIM needs whole windows
        return text
    ssim = [
        np.mean([structural_similarity(*pair, data_range=span, channel_axis=-1) for pair in zip(clean, image)])
        for image in (before, after)
    ]
    return f"{text}  SSIM {ssim[0]:.4f} -> {ssim[1]:.4f}"
