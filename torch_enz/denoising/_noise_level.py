"""Estimate the standard deviation of white noise from the noisy image alone."""

import math

import torch
from torch import Tensor

from ..operators._dct import dct

_PATCH = 8
_FINE = 10  # a DCT coefficient is fine when its two frequencies add up to this or more
_QUIETEST = 0.15  # the share of patches to measure on
_FEWEST, _MOST = 200, 2**17  # patches
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


def estimate_noise(image: Tensor) -> float:
    """σ of a (C, H, W) image, from the fine DCT coefficients of the patches whose other ones are smallest.

    White noise makes the two sets independent, so the choice of patches does not bias the estimate.
    """
    if min(image.shape[1:]) < 2 * _PATCH:
        return _from_differences(image)
    stride = math.ceil(math.sqrt(image.numel() / _MOST)) | 1  # odd, to cross JPEG's grid
    patches = image.unfold(1, _PATCH, stride).unfold(2, _PATCH, stride).reshape(-1, _PATCH, _PATCH)
    # Saturated and masked regions have lost their noise. Leave them out, unless little else is left.
    lowest, highest = patches.flatten(1).amin(1), patches.flatten(1).amax(1)
    intact = patches[(lowest > lowest.min()) & (highest < highest.max()) & (lowest < highest)]
    patches = intact if 4 * len(intact) > len(patches) else patches

    squares = dct(patches, (-2, -1)).square().flatten(1)[:, 1:]
    frequencies = torch.arange(_PATCH, device=image.device)
    fine = (frequencies[:, None] + frequencies >= _FINE).flatten()[1:].to(squares.dtype)
    count = min(len(squares), max(_FEWEST, round(_QUIETEST * len(squares))))
    quiet = (squares @ (1 - fine)).topk(count, largest=False, sorted=False).indices
    return float(((squares[quiet] @ fine).mean() / fine.sum()).sqrt())


def _from_differences(image: Tensor) -> float:
    """For too few patches: the median of the finest detail."""
    for axis in (1, 2):
        if image.shape[axis] > 1:
            image = image.diff(dim=axis) / math.sqrt(2)
    return float(image.abs().median()) / _MEDIAN_OF_NORMAL
