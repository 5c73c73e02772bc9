"""The empirical Wiener filter in sliding blocks of the DCT (Yaroslavsky, 1996).

A coefficient of the noisy image is multiplied by p² / (p² + σ²), with p the same coefficient of a first estimate, and σ
the noise's level at that frequency. That gives back fine texture in the bands where the noise is weak.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .noise._blocks import cosines

_STRIDE = 4


def wiener(noisy: Tensor, first: Tensor, levels: Tensor) -> Tensor:
    """(B, C, H, W), with ``levels`` of shape (B, C, size, size) for blocks of that size, a multiple of 4."""
    height, width, size = *noisy.shape[2:], levels.shape[-1]
    basis = cosines(size, noisy)
    margin = size - _STRIDE
    window = torch.signal.windows.cosine(size, dtype=noisy.dtype, device=noisy.device)
    margins = (margin, margin + -width % _STRIDE, margin, margin + -height % _STRIDE)
    down = (pad(t, margins, "reflect").unfold(2, size, _STRIDE) @ basis.T for t in (noisy, first))
    coefficients, pilot = (t.unfold(3, size, _STRIDE) @ basis.T for t in down)  # (B, C, rows, columns, size, size)
    coefficients[..., 0, 0] = pilot[..., 0, 0]
    variances = levels.square()[:, :, None, None]
    gains = pilot.square_().div_(pilot + variances)
    gains[..., 0, 0].fill_(1)
    noise_left = gains.square().mul_(variances / variances[..., :1, :1]).sum((-2, -1), keepdim=True)
    trust = 1 / noise_left
    total = _overlap(_overlap(coefficients.mul_(gains).mul_(trust) @ (basis * window), 3) @ (basis * window), 2)
    weight = _overlap(_overlap(trust * window, 3) * window, 2)
    return (total / weight)[..., margin : margin + height, margin : margin + width]


def _overlap(blocks: Tensor, axis: int) -> Tensor:
    """The adjoint of ``unfold`` along ``axis``."""
    parts = blocks.movedim(-1, axis + 1).unflatten(axis + 1, (-1, _STRIDE)).unbind(axis + 1)
    shape = list(parts[0].shape)
    shape[axis] += len(parts) - 1
    total = blocks.new_zeros(shape)
    for shift, part in enumerate(parts):
        total.narrow(axis, shift, part.shape[axis]).add_(part)
    return total.flatten(axis, axis + 1)
