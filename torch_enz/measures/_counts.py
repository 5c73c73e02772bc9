"""The effective number of nonzeros and the measures made from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils._checks import check_number, to_tensor
from ._evaluation import evaluate_in_parts
from ._logits import evaluate_logits
from ._magnitudes import Dim, as_dims, as_float, magnitude, squeezed
from ._renyi import RenyiFormula, check_base, check_order, renyi_sums
from ._singular_values import singular_values


def _measure(x: Tensor, alpha: float, dim: Dim, base: float | None = None, logits: bool = False) -> Tensor:
    formula = RenyiFormula(check_order(alpha), base)
    dims = as_dims(dim)
    if logits:
        return squeezed(evaluate_logits(formula, to_tensor("x", x), dims), dims)
    return squeezed(evaluate_in_parts(formula, as_float(x), dims), dims)


def enz(x: Tensor, alpha: float = 1.0, dim: Dim = None, *, logits: bool = False) -> Tensor:
    """The effective number of nonzeros, (Σ πᵢ^α)^(1/(1−α)) with π = |x| / ‖x‖₁.

    It is ‖x‖₀ at α = 0, exp(−Σ πᵢ ln πᵢ) at α = 1, ‖x‖₁²/‖x‖₂² at α = 2 and ‖x‖₁/‖x‖∞ at α = ∞.
    A zero vector gives 0, and the gradient at an exact zero is 0.

    Args:
        x: A real or complex tensor of any shape.
        alpha: The Rényi order α, in [0, ∞].
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        logits: Whether ``x`` holds logits. Then π = softmax(x) along ``dim``, and −∞ stands for a probability of 0.

    Returns:
        The counts. A tensor in the shape of ``x`` without ``dim``, in float32 or wider.

    Raises:
        ValueError: If ``alpha`` is negative, or ``dim`` is empty.

    Example:
        >>> te.enz(torch.tensor([[3.0, -3.0, 0.0], [1.0, 0.01, 0.01]]), dim=1)
        tensor([2.0000, 1.1164])
        >>> te.enz(torch.tensor([7.0, 7.0, -torch.inf]), logits=True)
        tensor(2.)
    """
    return _measure(x, alpha, dim, logits=logits)


def entropy(x: Tensor, alpha: float = 1.0, dim: Dim = None, *, logits: bool = False, base: float = 2.0) -> Tensor:
    """The Rényi entropy, log(Σ πᵢ^α) / (1 − α) with π = |x| / ‖x‖₁; Shannon's at α = 1.

    It is the logarithm of :func:`enz`. A zero vector gives 0.

    Args:
        x: A real or complex tensor of any shape.
        alpha: The Rényi order α, in [0, ∞].
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        logits: Whether ``x`` holds logits. Then π = softmax(x) along ``dim``, and −∞ stands for a probability of 0.
        base: The base of the logarithm: 2 gives bits, and ``math.e`` gives nats.

    Returns:
        The entropies. A tensor in the shape of ``x`` without ``dim``, in float32 or wider.

    Raises:
        ValueError: If ``alpha`` is negative, ``dim`` is empty, or ``base`` is not above 1.

    Example:
        >>> te.entropy(torch.ones(8))
        tensor(3.)
        >>> te.entropy(torch.zeros(2, 100), dim=-1, logits=True, base=10)
        tensor([2., 2.])
    """
    return _measure(x, alpha, dim, check_base(base), logits)


class Decomposition(NamedTuple):
    """ENZ = support · efficiency, and entropy = log support − divergence."""

    support: Tensor
    divergence: Tensor
    efficiency: Tensor


def decompose(x: Tensor, alpha: float = 1.0, dim: Dim = None, *, base: float = 2.0) -> Decomposition:
    """Factor ENZ into ‖x‖₀ and the efficiency base^(−D), where D = D_α(π ‖ uniform on the support).

    A zero vector has support 0, divergence 0, efficiency 1.

    Args:
        x: A real or complex tensor of any shape.
        alpha: The Rényi order α, in [0, ∞].
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        base: The base of the logarithm: 2 gives bits, and ``math.e`` gives nats.

    Returns:
        A named tuple of ``support``, ``divergence`` and ``efficiency``, each in the shape of ``x`` without ``dim``.

    Raises:
        ValueError: If ``alpha`` is negative, ``dim`` is empty, or ``base`` is not above 1.

    Example:
        >>> te.decompose(torch.tensor([2.0, 1.0, 1.0, 0.0]))
        Decomposition(support=tensor(3.), divergence=tensor(0.0850), efficiency=tensor(0.9428))
    """
    support = enz(x, 0.0, dim)
    bits = (support.clamp_min(1).log2() - entropy(x, alpha, dim)).clamp_min(0)
    return Decomposition(support, bits / math.log2(check_base(base)), torch.exp2(-bits))


def effective_rank(matrix: Tensor, alpha: float = 1.0) -> Tensor:
    """The ENZ of the singular values.

    They are those of :class:`SingularValues`. Values that rounding alone explains count as zero, so α = 0 gives the
    numerical rank.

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
    return enz(singular_values(as_float(matrix, "matrix"), name="matrix"), alpha, dim=-1)


def unnormalized_entropy(x: Tensor, scale: float | Tensor, dim: Dim = None, *, base: float = 2.0) -> Tensor:
    """H_u(x; C) = Σ (z − z log₂ z) with z = |x| / C. It equals ``entropy(x) + 1`` at C = ‖x‖₁.

    It is in bits, and falls without limit as z grows. To minimise, use :class:`UnnormalizedEntropyPenalty`, which is in
    nats: where no |x| exceeds C, that penalty is this function with ``base=math.e``.

    Args:
        x: A real or complex tensor of any shape.
        scale: The scale C > 0, in the units of ``x``. A tensor broadcasts against ``x``.
        dim: The axes to sum over. ``None`` sums over all.
        base: The base of the logarithm, in place of 2.

    Returns:
        A tensor in the shape of ``x`` without ``dim``, in float32 or wider.

    Raises:
        ValueError: If ``scale`` is not positive, or ``base`` is not above 1.

    Example:
        >>> te.unnormalized_entropy(torch.ones(4), scale=4.0)
        tensor(3.)
    """
    if not isinstance(scale, Tensor):
        scale = check_number("scale", scale, positive=True)
    dims = as_dims(dim)
    (mass, moment), _ = renyi_sums(magnitude(as_float(x)) / scale, 1.0, dims)
    return squeezed(mass - moment / math.log(check_base(base)), dims)
