"""Cut an image into patches, find similar ones, and put them together again."""

import math

import torch
from torch import Tensor
from torch.nn.functional import fold

_BLOCK = 6  # references along each side of a block, which shares one search window
_BLOCKS_AT_ONCE = 16


def cut(image: Tensor, size: int) -> Tensor:
    """Every patch of a (C, H, W) image as a row, in raster order."""
    return image.unfold(1, size, 1).unfold(2, size, 1).permute(1, 2, 0, 3, 4).reshape(-1, len(image) * size**2)


def paste(patches: Tensor, size: int, shape: torch.Size) -> Tensor:
    """The adjoint of :func:`cut`: overlapping patches add up."""
    return fold(patches.T, (shape[-2], shape[-1]), size)


def similar(image: Tensor, size: int, count: int, stride: int, offset: int, radius: int) -> Tensor:
    """For references on a grid, the rows in :func:`cut` of the ``count`` nearest patches: (groups, count)."""
    patches = cut(image - image.mean((1, 2), keepdim=True), size)
    half_squares = patches.square().sum(1) / 2
    rows, columns = (length - size + 1 for length in image.shape[1:])
    along = [_blocks(length, stride, offset, radius, image.device) for length in (rows, columns)]
    references, windows = (
        (down[:, None, :, None] * columns + across[None, :, None, :]).flatten(2).flatten(0, 1)
        for down, across in zip(*along)
    )
    groups = []
    for some, window in zip(references.split(_BLOCKS_AT_ONCE), windows.split(_BLOCKS_AT_ONCE)):
        candidates = patches.index_select(0, window.flatten()).unflatten(0, window.shape)
        distances = torch.baddbmm(half_squares[window][:, None], patches[some], candidates.mT, alpha=-1)
        nearest = distances.topk(min(count, window.shape[1]), largest=False, sorted=False).indices
        groups.append(window.gather(1, nearest.flatten(1)).view(-1, nearest.shape[-1]))
    return torch.cat(groups)


def _blocks(length: int, stride: int, offset: int, radius: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis: each block's reference positions, which reach both ends, and its window's."""
    needed = math.ceil((length - 1 + offset) / stride) + 1
    blocks = math.ceil(needed / _BLOCK)
    each = math.ceil(needed / blocks)
    references = (torch.arange(blocks * each, device=device) * stride - offset).clamp(0, length - 1).view(blocks, each)
    span = min(length, (each - 1) * stride + 1 + 2 * radius)
    return references, (references[:, :1] - radius).clamp(0, length - span) + torch.arange(span, device=device)
