"""Find groups of similar patches. A patch is named by the flat index of its first pixel in a (B, H, W) batch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..._utils._chunks import per_chunk

_BLOCK = 6  # references along each side of a block, which shares one search window
# Of this many candidates only the nearest may enter a group. That costs 4% of a group, and saves most of the sorting.
_BIN = 8


def similar(image: Tensor, size: int, count: int, stride: int, offset: int, radius: int) -> Tensor:
    """For references on a grid in (B, C, H, W), the ``count`` nearest patches: (groups, count)."""
    batch, _, height, width = image.shape
    padded = pad(image - image.mean((2, 3), keepdim=True), (0, size - 1, 0, size - 1))
    planes = padded.unfold(2, size, 1).unfold(3, size, 1)
    # The channels after the first hold little detail, so each patch's mean stands for it.
    means = avg_pool2d(padded[:, 1:], size, 1).mul_(size) if image.shape[1] > 1 else planes[:, :0, ..., 0, 0]
    patches = torch.cat([planes[:, 0].flatten(-2), means.movedim(1, -1)], -1).flatten(0, 2)
    half_squares = torch.linalg.vector_norm(patches, dim=1).square_().div_(2)
    along = [_blocks(length - size + 1, stride, offset, radius, image.device) for length in (height, width)]
    starts = torch.arange(batch, device=image.device).view(-1, 1, 1, 1, 1) * height
    references, windows = (
        ((starts + down[:, None, :, None]) * width + across[:, None, :]).flatten(3).flatten(0, 2)
        for down, across in zip(*along)
    )
    groups, blocks = [], per_chunk(image, references.shape[1] * windows.shape[1])
    for some, window in zip(references.split(blocks), windows.split(blocks)):
        candidates = patches.index_select(0, window.flatten()).unflatten(0, window.shape)
        nearness = (patches[some] @ candidates.mT).sub_(half_squares.take(window)[:, None])
        best = _highest(nearness, min(count, window.shape[1]))
        groups.append(window.gather(1, best.flatten(1)).view(-1, best.shape[-1]))
    return torch.cat(groups)


def _highest(values: Tensor, count: int) -> Tensor:
    """The indices of nearly the ``count`` highest along the last axis."""
    step = values.shape[-1] // _BIN
    bins = values.shape[-1] - step * (_BIN - 1)  # the rows of the bins overlap by what does not divide
    if step < 4 * count:
        return values.topk(count, sorted=False).indices
    binned = values.unfold(-1, bins, step)
    best = binned.amax(-2).topk(count, sorted=False).indices
    return best + step * binned.gather(-1, best.unsqueeze(-2).expand(*binned.shape[:-1], -1)).max(-2).indices


def _blocks(length: int, stride: int, offset: int, radius: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis: each block's reference positions, which reach both ends, and its window's."""
    needed = math.ceil((length - 1 + offset) / stride) + 1
    blocks = math.ceil(needed / _BLOCK)
    each = math.ceil(needed / blocks)
    references = (torch.arange(blocks * each, device=device) * stride - offset).clamp(0, length - 1).view(blocks, each)
    span = min(length, (each - 1) * stride + 1 + 2 * radius)
    return references, (references[:, :1] - radius).clamp(0, length - span) + torch.arange(span, device=device)
