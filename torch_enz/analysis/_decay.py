"""How fast sorted magnitudes fall (section 2)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils._checks import check_count, check_number, to_tensor
from .._utils._extras import require
from ..measures._magnitudes import as_float, relative_magnitude
from ..operators._convert import convert
from ..operators._finite_difference import FiniteDifference
from ..operators._matrices import Dense, Sparse, quiet_sparse


class DecayProfile(NamedTuple):
    """The sorted magnitudes of several signals, each over its largest, as :func:`decay_profile` returns them.

    Attributes:
        position: Where each point lies, as a rank or as a fraction of the entries, of shape (points,).
        curves: One curve for each signal, of shape (signals, points).
        mean: The mean over the signals, of shape (points,).
        median: The median over the signals.
        lower: The lower percentile over the signals.
        upper: The upper percentile over the signals.

    Example:
        >>> te.analysis.decay_profile(torch.tensor([1.0, -4.0, 2.0])).curves
        tensor([[1.0000, 0.5000, 0.2500]])
    """

    position: Tensor
    curves: Tensor
    mean: Tensor
    median: Tensor
    lower: Tensor
    upper: Tensor


def decay_profile(
    signals: Iterable[Any], *, percentiles: tuple[float, float] = (5.0, 95.0), relative: bool = True
) -> DecayProfile:
    """Sort each signal's magnitudes, divide them by the largest, and summarise across the signals.

    Args:
        signals: Tensors or arrays of any shapes, or the rows of one. A single vector is one signal.
        percentiles: The percentiles of the ``lower`` and ``upper`` envelopes, from 0 to 100.
        relative: Whether to align the signals by the fraction of their entries. Otherwise they are aligned by rank, up
            to the length of the shortest.

    Returns:
        A :class:`DecayProfile`.

    Raises:
        ValueError: If there is no signal, or an empty one.

    Example:
        >>> te.analysis.decay_profile([torch.tensor([1.0, -4.0]), torch.tensor([2.0, 1.5])]).mean
        tensor([1.0000, 0.5000])
    """
    signals = [signals] if getattr(signals, "ndim", None) == 1 else signals
    ordered = [relative_magnitude(signal, None).flatten().sort(descending=True).values for signal in signals]
    points = min(map(len, ordered), default=0)
    if points == 0:
        raise ValueError("signals must hold at least one signal, and no empty one")
    ranks = torch.arange(points, device=ordered[0].device)
    curves = torch.stack([curve[ranks * len(curve) // points if relative else ranks] for curve in ordered])
    lower, upper = (check_number("percentiles", p, at_most=100) / 100 for p in percentiles)
    envelopes = curves.quantile(curves.new_tensor([0.5, lower, upper]), dim=0)
    return DecayProfile((ranks + 1) / points if relative else ranks + 1, curves, curves.mean(0), *envelopes)


def wavelet_coefficients(
    image: Any, *, wavelet: str = "db4", levels: int = 4, channel_axis: int | None = None
) -> Tensor:
    """Take each channel's periodized wavelet transform. It needs the ``wavelets`` extra.

    Args:
        image: A tensor or an array of shape (H, W), or with a third axis of channels.
        wavelet: The name of a wavelet in PyWavelets.
        levels: The number of levels of the transform.
        channel_axis: The axis of the channels, if the image has one.

    Returns:
        All the coefficients, as a tensor of shape (channels, N).

    Raises:
        ValueError: If the image has another number of axes.

    Example:
        >>> te.analysis.wavelet_coefficients(torch.ones(128, 128)).shape
        torch.Size([1, 16384])
    """
    pywt = require("pywt", "wavelets")
    channels = _channels(image, channel_axis)
    transforms = [pywt.wavedec2(c, wavelet, "periodization", levels) for c in channels.numpy(force=True)]
    return to_tensor("image", np.stack([pywt.ravel_coeffs(t)[0] for t in transforms]), channels.device)


def directional_differences(image: Any, *, channel_axis: int | None = None) -> tuple[Tensor, Tensor]:
    """Take the differences between neighbouring pixels inside each channel.

    Args:
        image: A tensor or an array of shape (H, W), or with a third axis of channels.
        channel_axis: The axis of the channels, if the image has one.

    Returns:
        The horizontal and the vertical differences, each as a tensor of shape (channels, N).

    Raises:
        ValueError: If the image has another number of axes.

    Example:
        >>> te.analysis.directional_differences(torch.tensor([[0.0, 1.0], [5.0, 7.0]]))
        (tensor([[1., 2.]]), tensor([[5., 6.]]))
    """
    horizontal, vertical = FiniteDifference("neumann")(_channels(image, channel_axis)).unbind(1)
    return horizontal[:, :, :-1].flatten(1), vertical[:, :-1].flatten(1)


def spectral_energy(matrix: Any, *, top: int | None = None) -> Tensor:
    """Compute σₖ² / σ₁² for the singular values σ of a matrix.

    A sparse matrix stays sparse: only its Gram matrix on the shorter side is formed.

    Args:
        matrix: A dense or sparse matrix of shape (m, n).
        top: The number of largest values to return. By default all min(m, n) are returned.

    Returns:
        A vector in falling order, which starts with 1.

    Raises:
        ValueError: If ``matrix`` is a batch or an operator.

    Example:
        >>> te.analysis.spectral_energy(torch.diag(torch.tensor([1.0, 2.0])).to_sparse())
        tensor([1.0000, 0.2500])
    """
    operator = convert(matrix)
    if isinstance(operator, Sparse):
        dtype = as_float(operator.entries).dtype
        wide = operator.coo.to(torch.promote_types(dtype, torch.float64))
        wide = wide if wide.shape[0] <= wide.shape[1] else wide.t()
        with quiet_sparse():
            gram = torch.sparse.mm(wide, wide.t().conj()).to_dense()
        energies = relative_magnitude(torch.linalg.eigvalsh(gram).flip(0).clamp_min(0), None).to(dtype.to_real())
    elif isinstance(operator, Dense) and operator.entries.ndim == 2:
        energies = relative_magnitude(torch.linalg.svdvals(as_float(operator.entries)), None).square()
    else:
        raise ValueError("matrix must be one dense or sparse matrix of shape (m, n)")
    return energies if top is None else energies[: check_count("top", top)]


def _channels(image: Any, channel_axis: int | None) -> Tensor:
    image = as_float(image, "image")
    if image.ndim != (2 if channel_axis is None else 3):
        raise ValueError(f"image must be (H, W), or have 3 axes and a channel_axis, got {tuple(image.shape)}")
    return image[None] if channel_axis is None else image.movedim(channel_axis, 0)
