"""Process a large image in overlapping tiles, and fade each into the next."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

TILE = 640
OVERLAP = 48


def tiles(height: int, width: int, side: int | None) -> list[tuple[slice, slice]]:
    return list(itertools.product(_spans(height, side), _spans(width, side)))


def _spans(length: int, side: int | None) -> list[slice]:
    count = 1 if side is None else max(1, math.ceil((length - OVERLAP) / (side - OVERLAP)))
    starts = [(length - OVERLAP) * i // count for i in range(count + 1)]
    return [slice(start, stop + OVERLAP) for start, stop in itertools.pairwise(starts)]


def in_tiles(image: Tensor, side: int | None, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply ``function`` to tiles of a (..., H, W) image. The weights of the tiles add up to 1 everywhere."""
    height, width = image.shape[-2:]
    if len(tiles(height, width, side)) == 1:
        return function(image)
    result = torch.zeros_like(image)
    for rows, columns in tiles(height, width, side):
        weights = _fade(rows, height, image)[:, None] * _fade(columns, width, image)
        result[..., rows, columns].addcmul_(function(image[..., rows, columns]), weights)
    return result


def _fade(span: slice, length: int, like: Tensor) -> Tensor:
    position = torch.arange(span.stop - span.start, dtype=like.dtype, device=like.device) + 0.5
    rise = ((position / OVERLAP).clamp_max(1) * math.pi / 2).sin().square()  # flat at the edge, which lacks neighbours
    weights = rise if span.start > 0 else torch.ones_like(rise)
    return weights * rise.flip(0) if span.stop < length else weights
