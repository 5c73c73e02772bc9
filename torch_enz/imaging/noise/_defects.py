"""Pixels that hold no measurement: finding hot and flat ones, and filling in for any."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..._utils._chunks import per_chunk
from .._statistics import quantile, sample
from .._tiles import TILE, in_tiles

# A pixel is compared with its eight neighbours. The unit is the lower quartile of their range, about 2.3 σ.
_HOT = 3.6  # a hot pixel is this far from their mean, which two photons in the dark are not
_PLAIN = 1.5  # if their range is wider than this, the excess is taken for structure
_ISOLATED = 4.0  # a hot pixel exceeds them all by this times that excess; a lens spreads a star further


def hot_pixels(image: Tensor) -> Tensor:
    """Isolated pixels of (B, C, H, W), far above or below their neighbours."""

    def find(part: Tensor) -> Tensor:
        padded = pad(part, (1, 1, 1, 1), "reflect")
        highest, lowest, total = (
            _over_neighbours(padded, merge) for merge in (torch.maximum, torch.minimum, torch.add)
        )
        spread = highest - lowest
        ranges = sample(spread)
        usual = quantile(ranges, 0.25, ranges > 0)[..., None]
        beyond = torch.maximum(part - highest, lowest - part)
        isolated = beyond > spread.sub_(_PLAIN * usual).clamp_min_(0).mul_(_ISOLATED)
        return (isolated & (total.div_(8).sub_(part).abs_() > _HOT * usual)).to(part.dtype)

    return in_tiles(image, TILE, find) > 0.5


def _over_neighbours(padded: Tensor, merge: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    beside = merge(padded[..., :-2], padded[..., 2:])
    row = merge(beside, padded[..., 1:-1])
    return merge(merge(row[..., :-2, :], row[..., 2:, :]), beside[..., 1:-1, :])


def flat_areas(image: Tensor, side: int) -> Tensor:
    """The pixels of (B, C, H, W) that lie in a square of equal ones."""
    corner = image[..., :-1, :-1]
    flat = (corner == image[..., 1:, :-1]) & (corner == image[..., :-1, 1:]) & (corner == image[..., 1:, 1:])
    for axis in (2, 3):
        flat = _over_runs(flat, axis, side - 1, torch.logical_and)
    flat = pad(flat, (side - 1,) * 4)
    for axis in (2, 3):
        flat = _over_runs(flat, axis, side, torch.logical_or)
    return flat


def _over_runs(flags: Tensor, axis: int, length: int, merge: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    reach = 1
    while reach < length:
        shift = min(reach, length - reach)
        left = flags.shape[axis] - shift
        flags = merge(flags.narrow(axis, 0, left), flags.narrow(axis, shift, left))
        reach = reach + shift
    return flags


def filled(image: Tensor, known: Tensor) -> Tensor:
    """With each unknown pixel of (B, C, H, W) a smooth mean of the known ones around it."""
    if known.all():
        return image
    channels = per_chunk(image, image[:, 0].numel())  # the work takes several times their memory
    parts = zip(image.split(channels, 1), known.split(channels, 1))
    return torch.cat([_filled(part.where(seen, 0), seen.to(image.dtype)) for part, seen in parts], 1)


def _filled(weighted: Tensor, weights: Tensor) -> Tensor:
    image = (weighted / weights).nan_to_num_(0)
    known = weights > 0
    if weighted.shape[2:] == (1, 1):
        return image
    coarse = _filled(*(avg_pool2d(t, 2, ceil_mode=True) for t in (weighted, weights)))
    return image.where(known, interpolate(coarse, image.shape[2:], mode="bilinear"))
