"""Read a mask of padding, without a host synchronisation."""

import torch
from torch import Tensor

from .._utils._checks import check_on_device, to_tensor
from ._magnitudes import Dims, other_axes


def kept_vectors(mask: Tensor, x: Tensor, dims: Dims) -> Tensor:
    """Which vectors count, in the shape of ``x`` with ``dims`` at length 1.

    With ``dims=None`` there is one vector, and the result, which broadcasts against ``x``, says which entries count.
    """
    kept = _as_booleans(to_tensor("mask", mask)).to(x.device)
    axes = other_axes(x, dims)
    if dims is None and kept.ndim:
        axes = list(range(x.ndim if kept.ndim >= x.ndim else x.ndim - 1))
    shape = [x.shape[axis] for axis in axes]
    # Broadcasting would match a mask with too few axes to the wrong ones, whenever their lengths happen to agree.
    if kept.ndim != len(shape) or any(given != 1 and given != size for given, size in zip(kept.shape, shape)):
        raise ValueError(f"mask must have shape {tuple(shape)}, or 1 along any axis, got {tuple(kept.shape)}")
    return kept.expand(shape).reshape([size if axis in axes else 1 for axis, size in enumerate(x.shape)])


def _as_booleans(mask: Tensor) -> Tensor:
    """Whole numbers above 1 count as true, since packed sequences are often numbered so."""
    if mask.dtype == torch.bool:
        return mask
    check_on_device(
        mask == mask.abs().floor(),
        "mask must be 1 for what counts and 0 for padding, but it holds negative or fractional values. "
        "For an additive mask pass mask == 0, and for labels pass labels != -100",
    )
    return mask != 0
