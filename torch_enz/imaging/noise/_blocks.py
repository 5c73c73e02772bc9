"""Square blocks of an image in the DCT, which is where noise is measured.

The coefficients are split into two halves, like a chessboard. Gaussian noise of any smooth spectrum makes the halves
independent, so blocks may be chosen as quiet on one and measured on the other, without bias (after Ponomarenko, Lukin,
Zriakhov, Kaarna and Astola, 2007).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators._dct import dct
from ._defects import flat_areas

_ALONG = 36  # a small image gets about this many blocks along a side, which may overlap by more than half
_MOST_ALONG = 1024  # a large image's blocks are spaced so that their sides add up to this
_FEWEST = 16  # with fewer intact blocks than this, those that are partly flat are used too
_FLAT = 4  # the side of a square of equal pixels that noise would not leave


class Blocks(NamedTuple):
    details: Tensor  # (B, C, N, size²), with 0 for the mean
    means: Tensor  # (B, C, N)
    usable: Tensor  # (B, C, N)
    frequencies: Tensor  # (size²,), over Nyquist's
    halves: Tensor  # (2, size²), of 0 and 1
    pixels: int  # of one channel of the image


def cut_blocks(image: Tensor, known: Tensor, size: int) -> Blocks:
    """From (B, C, H, W). Blocks with missing pixels or with flat parts, saturated or masked, have lost noise."""
    side = math.sqrt(image[0, 0].numel())
    stride = max(min(round(side / _ALONG), size // 2), math.ceil(size * side / _MOST_ALONG))
    stride |= 1  # odd, to cross JPEG's grid

    def cut(planes: Tensor) -> Tensor:
        return planes.unfold(2, size, stride).unfold(3, size, stride).flatten(4).flatten(2, 3)

    pixels, fraction = cut(image), cut(known).sum(-1) / size**2
    means = pixels.mean(-1)
    basis = cosines(size, image)
    centred = (pixels - means[..., None]).unflatten(-1, (size, size))
    details = ((centred @ basis.T).mT @ basis.T).flatten(-2)
    details /= fraction.clamp_min(1 / size**2).sqrt()[..., None]  # a filled pixel adds no noise
    varied = (pixels.amax(-1) > pixels.amin(-1)) & (fraction > 1 / 3)
    intact = varied & ~cut(flat_areas(image, _FLAT)).any(-1)
    usable = if_enough(intact & (fraction == 1), if_enough(intact, varied))
    index = torch.arange(size, device=image.device)
    # Squares of 2 × 2: an edge through a block's centre has odd coefficients alone, and must show in both halves.
    parity = (((index[:, None] + 1) // 2 + index // 2) % 2).flatten().to(image.dtype)
    return Blocks(
        details,
        means,
        usable,
        frequencies(size, size, image).flatten(),
        torch.stack([parity, 1 - parity]),
        image[0, 0].numel(),
    )


def cosines(size: int, like: Tensor) -> Tensor:
    """The DCT as a matrix."""
    return dct(torch.eye(size, dtype=like.dtype, device=like.device), (0,))


def frequencies(height: int, width: int, like: Tensor) -> Tensor:
    """The radius of each DCT coefficient, over Nyquist's frequency."""
    down, across = (torch.arange(n, dtype=like.dtype, device=like.device) / n for n in (height, width))
    return torch.hypot(down[:, None], across)


def if_enough(preferred: Tensor, otherwise: Tensor) -> Tensor:
    return preferred.where(preferred.sum(-1, keepdim=True) >= _FEWEST, otherwise)
