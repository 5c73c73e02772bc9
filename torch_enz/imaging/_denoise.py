"""`denoise`: its arguments, and which images are processed together."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inverse._reading import values_and_mask
from .._utils._checks import check_choice, check_count, check_number
from .._utils._chunks import per_chunk
from .._utils._numerics import plain_arithmetic
from .._utils._progress import Progress
from . import _arrays
from ._pipeline import Pipeline
from ._tiles import OVERLAP, TILE, tiles
from .priors._gradient import GradientOptions
from .priors._prior import METHODS, Prior


def denoise(
    image: Any,
    sigma: Any = None,
    method: str = "gradient",
    channel_axis: int | None = None,
    *,
    lam: float | None = None,
    scale: float | None = None,
    eps: float | None = None,
    boundary: str = "neumann",
    isotropic: bool = True,
    diagonals: bool | None = None,
    max_iter: int | None = None,
    tile: int | None = TILE,
    return_sigma: bool = False,
    progress: bool | None = None,
) -> Any:
    """Remove noise from images or from a one-dimensional trace. Whatever is not given is chosen from the data.

    Without ``sigma``, an image's noise may be correlated, differ between channels and depend on brightness, as a
    camera's does, and isolated hot pixels are removed. A trace's noise is taken to be white.

    ``"gradient"`` minimises ½‖x − y‖² + λ·Σ h(d / C), with d = √(|Dx|² + ε) and h(z) = z − z ln z, where Dx are the
    differences between neighbours. ``"logsum"`` has ln(1 + d / C) in the sum, and ``"tv"`` has d. ``"nonlocal"``
    applies the entropy's prox to the singular values of groups of similar patches.

    Args:
        image: A tensor or an array of shape (..., H, W), or (N,) for a trace, apart from ``channel_axis``. Leading
            axes are a batch, so a batch of traces has shape (B, 1, N). Integers are divided by their type's largest
            value, and all other arguments use that scale. NaN, infinite and masked values stay as they are.
        sigma: The standard deviation of white Gaussian noise: a number, or one for each image. 0 changes nothing.
            By default the noise is estimated.
        method: ``"gradient"``, ``"logsum"``, ``"tv"``, or ``"nonlocal"``, which is the best on photographs and slower.
        channel_axis: The axis of the colour channels, which are treated jointly.
        lam: The weight λ. By default it follows from the noise and the amount of texture.
        scale: The scale C, in the image's units. Larger differences are not shrunk.
        eps: The smoothing ε, in the image's units squared.
        boundary: ``"neumann"``, or ``"periodic"``, which also turns tiling off.
        isotropic: Whether there is one d for each pixel, and not one for each direction.
        diagonals: Whether to take differences in four directions, and not two. By default only ``"tv"`` takes two.
        max_iter: The most steps of the solver. By default it takes 28, or up to 3000 if ``lam`` is given.
        tile: The longest side, in pixels, that is processed at once. ``None`` takes the whole image.
        return_sigma: Whether to return the noise level too.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Returns:
        A floating-point tensor or array, as ``image`` is, of the same shape. An integer image comes back scaled, so
        uint8 gives floats in [0, 1]. With ``return_sigma``, a pair of that and the noise's root mean square in each
        image, which has the shape of the batch.

    Raises:
        ValueError: If the image has no finite value, or ``"nonlocal"`` is given an option of the other methods.
        TypeError: If the image is complex or sparse.

    Warns:
        UserWarning: If noise cannot be told from texture. The message names a ``sigma`` that removes both.

    Example:
        >>> clean = torch.zeros(64, 64)
        >>> clean[16:48, 16:48] = 1
        >>> noisy = clean + 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool((te.denoise(noisy) - clean).std() < 0.02)
        True
    """
    check_choice("method", method, METHODS)
    check_choice("boundary", boundary, ("neumann", "periodic"))
    options = GradientOptions(
        None if lam is None else check_number("lam", lam),
        None if scale is None else check_number("scale", scale, positive=True),
        None if eps is None else check_number("eps", eps),
        boundary,
        isotropic,
        diagonals,
        None if max_iter is None else check_count("max_iter", max_iter),
    )
    if method == "nonlocal" and options != GradientOptions():
        raise ValueError(
            f'method="nonlocal" takes none of {", ".join(options._fields)}: '
            "leave them out, and set its strength with sigma"
        )
    tile = None if tile is None or boundary == "periodic" else check_count("tile", tile, least=3 * OVERLAP)

    result, levels, doubts = denoise_and_report(image, sigma, Prior(method, options), channel_axis, tile, progress)
    if doubts.any():
        which = f"images {doubts.flatten().nonzero()[:, 0].tolist()}" if doubts.ndim else "this image"
        warnings.warn(
            f"denoise cannot tell noise from texture in {which}, since no area is plain, and has kept most of the"
            f" grain. If it is noise, pass sigma={float(doubts[doubts > 0].median()):.2g}, or the level that you know",
            stacklevel=2,
        )
    if not return_sigma:
        return result
    return result, levels.to(result) if isinstance(result, Tensor) else levels.numpy().astype(result.dtype)


class Denoised(NamedTuple):
    image: Any
    levels: Tensor  # the noise's root mean square in each image, in the batch's shape and on the CPU
    doubts: Tensor  # where most of the grain was taken for texture, its level; elsewhere 0


def denoise_and_report(
    image: Any,
    sigma: Any,
    prior: Prior,
    channel_axis: int | None,
    tile: int | None = TILE,
    progress: bool | None = None,
) -> Denoised:
    with plain_arithmetic():
        values, masked = values_and_mask("image", image)
        result = _arrays.floating_copy(values)
        planes = _arrays.channels_before_pixels(result, channel_axis)
        if channel_axis is None:
            _arrays.warn_if_colour(tuple(result.shape))
        known = result.isfinite() if masked is None else result.isfinite() & ~masked
        if not known.any():
            raise ValueError("image must have finite, unmasked values, and has none")
        images = planes.reshape(-1, *planes.shape[-3:])
        known = _arrays.channels_before_pixels(known, channel_axis).reshape(images.shape)
        sigmas = None if sigma is None else _arrays.sigma_for_each(sigma, len(images))
        if sigmas:
            _arrays.check_sigma_units(max(sigmas), images, values.dtype)
        report = torch.zeros(2, len(images), dtype=torch.float64, device="cpu")
        tile = None if prior.takes_as_trace(images) else tile
        steps = len(images) * len(tiles(images.shape[2], images.shape[3], tile))
        with Progress(progress, "denoise", "tiles", steps) as bar:
            for members, channels in _batches(images, known, sigmas, prior):
                rows = _as_index(members)
                new = images[rows]
                part = _arrays.normalise(new[:, :channels], known[rows, :channels])
                given = None if sigmas is None else part.unit.new_tensor([sigmas[i] for i in members])
                change, *figures = Pipeline(prior, tile, bar.advance).change(part, given)
                torch.where(part.extreme & (change != 0), part.offset.to(new.dtype), new, out=new)
                images[rows] = new.addcmul_(change, part.unit)
                report[:, rows] = torch.stack(figures).cpu().double()
        if images.data_ptr() != planes.data_ptr():  # the batch axes could not be merged in place
            planes.copy_(images.view(planes.shape))
        _arrays.keep_in_range(result, values.dtype)
    return Denoised(_arrays.repack(result, image), *report.view(2, *planes.shape[:-3]))


def _as_index(members: list[int]) -> slice | list[int]:
    """A slice where that will do, since a list has to be copied to the device."""
    return slice(members[0], members[-1] + 1) if members[-1] - members[0] == len(members) - 1 else members


def _batches(images: Tensor, known: Tensor, sigmas: list[float] | None, prior: Prior) -> list[tuple[list[int], int]]:
    """The images to process together, and on how many channels: equal ones carry one noise, not three."""
    if math.prod(images.shape[2:]) < 2 or prior.options.lam == 0:
        return []
    grey = ((known == known[:, :1]) & ((images == images[:, :1]) | ~known)).flatten(1).all(1).tolist()
    batches = []
    for kind, channels in ((True, 1), (False, images.shape[1])):
        members = [i for i in range(len(images)) if grey[i] == kind and (sigmas is None or sigmas[i] > 0)]
        count = per_chunk(images, 2 * channels * math.prod(images.shape[2:]))
        batches += [(members[start : start + count], channels) for start in range(0, len(members), count)]
    return batches
