"""Singular values that are accurate for any number of rows, and whose gradient is finite.

They are the roots of the eigenvalues of XᴴX. Formed in float64, that matrix resolves them to about 10⁻⁸ of the
largest, which is finer than float32 holds X, and it adds up over ranks. The gradient of an eigenvalue is vvᴴ, which
has no gap between eigenvalues in a denominator. A matrix that no wider type can hold goes through an SVD.

Rounding each entry of X by a fraction ε moves a singular value by at most ε · ‖X‖_F (Weyl's inequality), whatever the
shape. So values at that level count as zero, and have no gradient.
"""

import math

import torch
from torch import Tensor

from .._utils._numerics import widest
from ._magnitudes import norm
from ._masks import kept_vectors
from ._ranks import sum_over_ranks

_ROUNDINGS = 2  # machine epsilons; entries are seldom given, but come from a product that has rounded several times


def singular_values(
    x: Tensor, mask: Tensor | None = None, *, center: bool = False, pooled: bool = False, name: str = "x"
) -> Tensor:
    """In falling order, and NaN for a matrix that is not finite. With ``pooled``, all ranks' rows form one matrix."""
    if x.ndim < 2:
        raise ValueError(f"{name} must have shape (..., rows, columns), got {tuple(x.shape)}")
    wide = x.to(torch.promote_types(x.dtype, widest(x.device)))
    by_gram = pooled or wide.dtype != x.dtype
    kept = x.new_ones(*x.shape[:-1], 1, dtype=torch.bool) if mask is None else kept_vectors(mask, x, (-1,))
    if mask is not None:
        wide = torch.where(kept, wide, 0)
    removed: Tensor | None = None
    if center:
        wide, removed = _centered(wide, kept, pooled)
    values = _from_gram(wide, pooled) if by_gram else _from_svd(wide)
    # The entries were rounded before their mean was removed.
    size = norm(values.detach() if removed is None else torch.cat([values, removed], -1).detach())
    noise = _ROUNDINGS * torch.finfo(torch.float32 if by_gram else x.dtype).eps
    if not by_gram:  # the SVD's own error, where it works in float64
        noise = max(noise, max(x.shape[-2:]) * torch.finfo(torch.float64).eps)
    return torch.where(values <= noise * size, 0, values).to(x.real.dtype)


def _centered(x: Tensor, kept: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
    """The rows less their mean, and the Frobenius norm of what that removes."""
    sums = torch.cat([x.sum(-2), kept.sum(-2).to(x.dtype)], -1)
    if pooled:
        sums = sum_over_ranks(sums)
    rows = sums[..., -1:].detach().real.clamp_min(1)
    mean = sums[..., :-1] / rows
    return torch.where(kept, x - mean.unsqueeze(-2), 0), norm(mean.detach()) * rows.sqrt()


def _from_gram(x: Tensor, pooled: bool) -> Tensor:
    gram = x.mH @ x if pooled or x.shape[-2] >= x.shape[-1] else x @ x.mH
    gram, poison = _made_finite(sum_over_ranks(gram) if pooled else gram)
    squares = torch.linalg.eigvalsh(gram).flip(-1)
    positive = squares > 0
    return torch.where(positive, squares, 1).sqrt() * positive + poison


def _from_svd(x: Tensor) -> Tensor:
    x, poison = _made_finite(x)
    return torch.linalg.svdvals(x) + poison


def _made_finite(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A factorisation raises on NaN, where a measure hands it on. So return zeros in its place, and NaN to add back."""
    finite = matrix.isfinite().flatten(-2).all(-1, keepdim=True)
    return torch.where(finite.unsqueeze(-1), matrix, 0), torch.where(finite, 0.0, math.nan)
