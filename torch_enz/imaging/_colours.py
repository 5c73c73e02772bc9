"""Principal colours: the combinations of the channels that hold the most detail first."""

import torch
from torch import Tensor


def principal_axes(samples: Tensor) -> Tensor:
    """(B, C, N) -> (B, C, C), with an axis in each row."""
    return torch.linalg.eigh(samples @ samples.mT).eigenvectors.flip(-1).mT


def turned(basis: Tensor, planes: Tensor) -> Tensor:
    """(..., C, H, W) in the colours of ``basis``."""
    return (basis @ planes.flatten(-2)).view(planes.shape)
