"""The effective number of nonzeros and the measures made from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._magnitudes import Dim, as_dims, as_float, relative_magnitude, squeezed
from ._renyi import Renyi, check_order, renyi_sums


def _measure(x: Tensor, alpha: float, dim: Dim) -> Renyi:
    alpha, dims = check_order(alpha), as_dims(dim)
    # The count must see entries so far below the peak that their ratio to it underflows.
    z = relative_magnitude(x, dims) if alpha else _indicator(as_float(x))
    sums, _ = renyi_sums(z, alpha, dims)
    mass, moment = (squeezed(value, dims) for value in sums)
    return Renyi(mass, moment, alpha)


def _indicator(x: Tensor) -> Tensor:
    return x.abs().clamp_max(1).ceil()


def enz(x: Tensor, alpha: float = 1.0, dim: Dim = None) -> Tensor:
    """The effective number of nonzeros, (Σ πᵢ^α)^(1/(1−α)) with π = |x| / ‖x‖₁.

    It is ‖x‖₀ at α = 0, exp(−Σ πᵢ ln πᵢ) at α = 1, ‖x‖₁²/‖x‖₂² at α = 2 and ‖x‖₁/‖x‖∞ at α = ∞.
    A zero vector gives 0, and the gradient at an exact zero is 0.

    Args:
        x: A real or complex tensor of any shape.
        alpha: The Rényi order α, in [0, ∞].
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.

    Returns:
        The counts. A tensor in the shape of ``x`` without ``dim``, in float32 or wider.

    Raises:
        ValueError: If ``alpha`` is negative, or ``dim`` is empty.

    Example:
        >>> te.enz(torch.tensor([[3.0, -3.0, 0.0], [1.0, 0.01, 0.01]]), dim=1)
        tensor([2.0000, 1.1164])
    """
    return _measure(x, alpha, dim).count()


def entropy(x: Tensor, alpha: float = 1.0, dim: Dim = None) -> Tensor:
    """The Rényi entropy in bits, log₂(Σ πᵢ^α) / (1 − α) with π = |x| / ‖x‖₁; Shannon's at α = 1.

    It is log₂ of :func:`enz`. A zero vector gives 0.

    Args:
        x: A real or complex tensor of any shape.
        alpha: The Rényi order α, in [0, ∞].
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.

    Returns:
        The entropies, in bits. A tensor in the shape of ``x`` without ``dim``, in float32 or wider.

    Raises:
        ValueError: If ``alpha`` is negative, or ``dim`` is empty.

    Example:
        >>> te.entropy(torch.ones(8))
        tensor(3.)
    """
    return _measure(x, alpha, dim).bits()


class Decomposition(NamedTuple):
    """ENZ = support · efficiency, and entropy = log₂ support − divergence."""

    support: Tensor
    divergence: Tensor
    efficiency: Tensor


def decompose(x: Tensor, alpha: float = 1.0, dim: Dim = None) -> Decomposition:
    """Factor ENZ into ‖x‖₀ and the efficiency 2^(−D), where D = D_α(π ‖ uniform on the support), in bits.

    A zero vector has support 0, divergence 0, efficiency 1.

    Args:
        x: A real or complex tensor of any shape.
        alpha: The Rényi order α, in [0, ∞].
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.

    Returns:
        A named tuple of ``support``, ``divergence`` and ``efficiency``, each in the shape of ``x`` without ``dim``.

    Raises:
        ValueError: If ``alpha`` is negative, or ``dim`` is empty.

    Example:
        >>> te.decompose(torch.tensor([2.0, 1.0, 1.0, 0.0]))
        Decomposition(support=tensor(3.), divergence=tensor(0.0850), efficiency=tensor(0.9428))
    """
    hartley = _measure(x, 0.0, dim)
    divergence = (hartley.bits() - entropy(x, alpha, dim)).clamp_min(0)
    return Decomposition(hartley.count(), divergence, torch.exp2(-divergence))


def effective_rank(matrix: Tensor, alpha: float = 1.0) -> Tensor:
    """The ENZ of the singular values.

    Singular values at rounding level, under max(m, n) · machine epsilon · the largest, count as zero, so
    α = 0 gives the numerical rank.

    Args:
        matrix: A real or complex tensor of shape (..., m, n).
        alpha: The Rényi order α, in [0, ∞].

    Returns:
        A tensor of shape (...), which is NaN for a matrix that is not finite.

    Raises:
        ValueError: If ``matrix`` has fewer than two axes, or ``alpha`` is negative.

    Example:
        >>> te.effective_rank(torch.diag(torch.tensor([5.0, 5.0, 0.0])))
        tensor(2.)
    """
    matrix = as_float(matrix, "matrix")
    if matrix.ndim < 2:
        raise ValueError(f"matrix must have shape (..., m, n), got {tuple(matrix.shape)}")
    finite = matrix.isfinite()  # the SVD raises on NaN, where a measure hands it on
    values = torch.linalg.svdvals(torch.where(finite, matrix, 0))
    rounding = values[..., :1] * max(matrix.shape[-2:]) * torch.finfo(values.dtype).eps
    rank = enz(values * (values > rounding), alpha, dim=-1)
    return torch.where(finite.flatten(-2).all(-1), rank, math.nan)
