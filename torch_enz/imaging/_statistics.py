"""Statistics of some entries of each image, in shapes that do not depend on the data, and principal colours."""

import math

import torch
from torch import Tensor

SAMPLES = 2**13  # from this many values, a mean or a quantile is good to about 1%


def quantile(values: Tensor, fraction: float, valid: Tensor | None = None) -> Tensor:
    """Of the ``valid`` entries along the last axis, which stays. NaN where there is none."""
    values = values if valid is None else values.where(valid, torch.nan)
    return values.nanquantile(fraction, -1, keepdim=True, interpolation="nearest")


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Along the last axis, which stays. NaN where there is no weight."""
    return (values * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linear between rising ``knots`` along the last axis, and beyond them."""
    below = torch.searchsorted(knots[..., 1:-1].contiguous(), x.contiguous())
    fraction = (x - knots.gather(-1, below)).div_(knots.diff().gather(-1, below)).nan_to_num_(0, 0, 0)
    return fraction.mul_(values.diff().gather(-1, below)).add_(values.gather(-1, below))


def binned(keys: Tensor, valid: Tensor, bins: int) -> Tensor:
    """Indices of the ``valid`` entries in the order of their ``keys``, repeated to fill equal bins: (..., bins, n)."""
    length = bins * max(keys.shape[-1] // bins, 1)
    places = (torch.arange(length, device=keys.device) + 0.5) / length * valid.sum(-1, keepdim=True)
    return keys.where(valid, torch.inf).argsort().gather(-1, places.long()).unflatten(-1, (bins, -1))


def sample(image: Tensor) -> Tensor:
    """About ``SAMPLES`` pixels of each plane, or all: (..., H, W) -> (..., N)."""
    stride = math.ceil(math.sqrt(image.shape[-2] * image.shape[-1] / SAMPLES)) | 1  # odd, to cross a sensor's mosaic
    return image[..., ::stride, ::stride].flatten(-2)


def principal_axes(samples: Tensor) -> Tensor:
    """(B, C, N) -> (B, C, C), with an axis in each row."""
    return torch.linalg.eigh(samples @ samples.mT).eigenvectors.flip(-1).mT


def turned(basis: Tensor, planes: Tensor) -> Tensor:
    """(..., C, H, W) in the colours of ``basis``."""
    return (basis @ planes.flatten(-2)).view(planes.shape)
