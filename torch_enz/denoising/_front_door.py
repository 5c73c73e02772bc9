"""`denoise`: from any image to (C, H, W) in units of its noise, and back."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._checks import check_choice, check_count, check_finite, check_number, to_tensor
from .._numerics import plain_arithmetic, widest
from ..operators._dct import dct
from ._gradient_settings import GradientOptions, gradient_denoiser
from ._noise_level import estimate_noise
from ._nonlocal import Nonlocal
from ._tiles import OVERLAP, in_tiles, tiles

METHODS = ("gradient", "nonlocal", "tv", "logsum")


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
    tile: int | None = 640,
    progress: bool = False,
) -> Any:
    """Remove white Gaussian noise. Whatever is not given is chosen from each image itself.

    ``"gradient"`` minimises ½‖x − y‖² + λ·Σ h(d / C), with d = √(|Dx|² + ε) and h(z) = z − z ln z; ``"logsum"``
    has ln(1 + d / C) in the sum, and ``"tv"`` has d. ``"nonlocal"`` applies the entropy prox to the singular
    values of groups of similar patches; it is the best on photographs, and slower.

    Args:
        image: A tensor or an array, (..., H, W) apart from ``channel_axis``; leading axes are a batch.
            Integers are divided by their type's largest value. All other arguments use that scale.
        sigma: The noise's standard deviation, a number or one for each image. 0 changes nothing.
        channel_axis: The axis of the colour channels, which are treated jointly.
        lam, scale, eps: λ, C and ε of the gradient methods.
        boundary: ``"neumann"``, or ``"periodic"``, which also turns tiling off.
        isotropic: One d for each pixel, and not one for each direction.
        diagonals: Four directions, and not two. The default is yes, but no for ``"tv"``.
        max_iter: 10 to 40 by default; with ``lam`` given, up to 3000, until the image settles.
        tile: The longest side worked at once; ``None`` for the whole image.
        progress: Show a progress bar.

    Returns:
        A floating image of the same shape, not clipped: a tensor for a tensor, an array for an array.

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
    if method == "nonlocal" and options != (None, None, None, "neumann", True, None, None):
        raise ValueError(f'method="nonlocal" takes none of {", ".join(options._fields)}: steer it with sigma')
    tile = None if tile is None or boundary == "periodic" else check_count("tile", tile, least=3 * OVERLAP)

    with plain_arithmetic():
        result = _floating_copy(to_tensor("image", image))
        planes = _channels_before_pixels(result, channel_axis)
        check_finite(image=result)
        batch = planes.shape[:-3]
        sigmas = _per_image(sigma, math.prod(batch))
        steps = len(sigmas) * len(tiles(planes.shape[-2], planes.shape[-1], tile))
        with tqdm(total=steps, desc="denoise", unit=" tiles", disable=not progress, leave=False) as bar:
            for index, level in zip(np.ndindex(*batch), sigmas):
                _denoise_in_place(planes[index], level, method, options, tile, bar.update)
    return result if isinstance(image, Tensor) else result.numpy()


def _denoise_in_place(
    image: Tensor,
    sigma: float | None,
    method: str,
    options: GradientOptions,
    tile: int | None,
    tick: Callable[[], Any],
) -> None:
    if image[0].numel() < 2 or sigma == 0 or options.lam == 0:
        return
    grey = all(torch.equal(channel, image[0]) for channel in image[1:])  # equal channels carry one noise, not three
    source = image[:1] if grey else image
    low, high = (float(end) for end in source.aminmax())
    if low == high:
        return
    # Exact steps to a float32 copy of unit size, so that all forms of one picture take the same course.
    offset = low if high - low < abs(low) / 16 else 0.0
    power = 2.0 ** math.frexp(max(high - offset, offset - low))[1]
    work = (source.to(torch.promote_types(source.dtype, torch.float32)) - offset).div_(power).float()
    level = estimate_noise(work) if sigma is None else sigma / power
    if options.lam is not None:
        level = max(level, 1e-3)  # here it only sets the units and the defaults of C and ε
    if level < 1e-6:
        return
    # For RGB: luminance and two opponent colours, which hold far less detail. The noise stays white.
    work = dct(work.div_(level), (-3,))

    denoiser: Callable[[Tensor], Tensor]
    precision = torch.float32
    if method == "nonlocal":
        denoiser = Nonlocal.for_contrast(float(work[0].std()))
        if (high - low) / power > 500 * level:  # Gram matrices square the range
            precision = widest(image.device)
    else:
        denoiser = gradient_denoiser(method, work, level * power, options)

    def change(part: Tensor) -> Tensor:
        part = part.to(precision)
        difference = dct(denoiser(part) - part, (-3,), inverse=True)
        tick()
        return difference.float()

    image.add_(in_tiles(work, tile, change), alpha=level * power)


def _floating_copy(image: Tensor) -> Tensor:
    if image.is_complex():
        raise TypeError(f"image must be real, got {image.dtype}")
    if image.is_floating_point():
        return image.detach().clone()
    return image.float().div_(1 if image.dtype == torch.bool else float(torch.iinfo(image.dtype).max))


def _channels_before_pixels(image: Tensor, channel_axis: int | None) -> Tensor:
    """A view of shape (..., C, H, W)."""
    shape = tuple(image.shape)
    if image.ndim < 2 + (channel_axis is not None) or image.numel() == 0:
        raise ValueError(f"image must have a height and a width besides any channel_axis, got shape {shape}")
    if channel_axis is not None:
        return image.movedim(check_count("channel_axis", channel_axis, least=-image.ndim, most=image.ndim - 1), -3)
    if image.ndim > 2 and shape[-1] <= 4 < shape[-2]:
        message = f"an image of shape {shape} is taken as a batch of narrow grey ones; for colour, pass channel_axis=-1"
        warnings.warn(message, stacklevel=3)
    return image.unsqueeze(-3)


def _per_image(sigma: Any, count: int) -> list[float | None]:
    if sigma is None:
        return [None] * count
    levels = to_tensor("sigma", sigma).flatten().tolist()
    if len(levels) not in (1, count):
        raise ValueError(f"sigma must be a number or one for each of the {count} images, got {len(levels)} values")
    return [check_number("sigma", level) for level in levels * (count // len(levels))]
