"""From images as callers bring them to planes of about unit size, and back."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils._checks import check_count, check_number, to_tensor
from ._statistics import quantile, sample

_EXTREME = 1e5  # in usual steps between neighbours; a value further out would cost the others their digits
_NEAR = 256  # within this many such steps of zero, single precision resolves 2⁻¹⁶ of a step
_FAINT = 2**-7  # values below this fraction of a wide integer type's range draw a warning


def repack(result: Tensor, image: Any) -> Any:
    if isinstance(image, torch.masked.MaskedTensor):
        return torch.masked.masked_tensor(result, image.get_mask())
    if np.ma.isMaskedArray(image):
        fill = image.fill_value if image.dtype.kind == "f" else None
        return np.ma.array(result.numpy(), mask=np.ma.getmaskarray(image).copy(), fill_value=fill)
    return result if isinstance(image, Tensor) else result.numpy()


def floating_copy(image: Tensor) -> Tensor:
    if image.is_complex():
        raise TypeError(f"image must be real, got {image.dtype}")
    if image.is_floating_point():
        return image.detach().clone()
    white = 1 if image.dtype == torch.bool else torch.iinfo(image.dtype).max
    result = image.float().div_(float(white))
    if image.dtype.itemsize > 2 and result.numel() and 0 < (peak := float(result.abs().max())) < _FAINT:
        message = f"{image.dtype} pixels are divided by {white:.3g}, which leaves at most {peak:.1g}"
        warnings.warn(f"{message}: pass floats to keep their scale", stacklevel=4)
    return result


def keep_in_range(result: Tensor, dtype: torch.dtype) -> None:
    """Clamp to the range of the input's integer dtype."""
    if not dtype.is_floating_point:
        result.clamp_(0 if dtype == torch.bool else torch.iinfo(dtype).min / torch.iinfo(dtype).max, 1)


def channels_before_pixels(image: Tensor, channel_axis: int | None) -> Tensor:
    """A view of shape (..., C, H, W), in which a trace is one row."""
    shape = tuple(image.shape)
    if image.ndim < 1 + (channel_axis is not None) or image.numel() == 0:
        raise ValueError(f"image must have a length, or a height and a width, besides any channel_axis, got {shape}")
    if channel_axis is None:
        return image[None, None] if image.ndim == 1 else image.unsqueeze(-3)
    check_count("channel_axis", channel_axis, least=-image.ndim, most=image.ndim - 1)
    return image.movedim(channel_axis, 0)[:, None] if image.ndim == 2 else image.movedim(channel_axis, -3)


def warn_if_colour(shape: tuple[int, ...]) -> None:
    if len(shape) > 2 and shape[-1] <= 4 < shape[-2]:
        message = f"an image of shape {shape} is taken as a batch of narrow grey ones; for colour, pass channel_axis=-1"
        warnings.warn(message, stacklevel=4)


def sigma_for_each(sigma: Any, count: int) -> list[float]:
    levels = to_tensor("sigma", np.float64(sigma) if isinstance(sigma, float) else sigma).flatten().tolist()
    if len(levels) not in (1, count):
        raise ValueError(f"sigma must be a number or one for each of the {count} images, got {len(levels)} values")
    return [check_number("sigma", level) for level in levels] * (count // len(levels))


def check_sigma_units(sigma: float, image: Tensor, dtype: torch.dtype) -> None:
    """Warn of a σ that is no less than the whole range of the image, and looks like a count of grey levels."""
    if sigma >= 1:
        finite = image[image.isfinite()]
        if sigma >= (span := float(finite.max() - finite.min())) > 0:
            white = 255 if dtype.is_floating_point or dtype == torch.bool else torch.iinfo(dtype).max
            message = f"sigma={sigma:g} exceeds the image's whole range, {span:.3g} on the scale that sigma uses"
            warnings.warn(f"{message}: if it counts grey levels, pass sigma={sigma:g} / {white}", stacklevel=4)


class Planes(NamedTuple):
    """image = values · unit + offset, where it is ``known``."""

    values: Tensor  # (B, C, H, W), in single precision
    unit: Tensor  # (B, C, 1, 1)
    offset: Tensor
    known: Tensor
    extreme: Tensor  # known, and clamped in ``values``


def normalise(image: Tensor, known: Tensor) -> Planes:
    """Centre it, and scale it by a power of 2, so that all forms of one picture are processed alike."""
    image = image.to(torch.promote_types(image.dtype, torch.float32)).where(known, torch.nan)
    axis = 3 if image.shape[3] > 1 else 2
    here, there = (sample(image.narrow(axis, start, image.shape[axis] - 1)) for start in (0, 1))
    steps = (here - there).abs()
    varied = (steps > 0) & steps.isfinite()
    step = quantile(steps, 0.5, varied)
    centre = quantile(here, 0.5, varied)
    span = (image.nan_to_num(-torch.inf).amax((2, 3)) - image.nan_to_num(torch.inf).amin((2, 3)))[..., None]
    step = step.where(step > 0, span.where((span > 0) & span.isfinite(), 1))
    centre = centre.where(centre.isfinite(), quantile(here, 0.5).nan_to_num(0))
    unit = step.log2().round().exp2()[..., None]
    offset = _as_in_single_precision(centre[..., None] / unit)
    values = _as_in_single_precision(image.div_(unit)).sub_(offset).nan_to_num_(0)
    extreme = (values > _EXTREME) | (values < -_EXTREME)
    return Planes(values.clamp_(-_EXTREME, _EXTREME).float(), unit, offset * unit, known, extreme)


def _as_in_single_precision(values: Tensor) -> Tensor:
    """Round values near zero as float32 would, since a last digit can change which patches count as alike."""
    return values if values.dtype == torch.float32 else values.where(values.abs() > _NEAR, values.float())
