"""Sparse least squares for all the rows of a layer at once, by ADMM with a hard threshold.

    minimise ‖XWᵀ − Y‖² + δ·‖W − W₀‖²    over the W that have the pattern

in units where G = XᵀX has a diagonal of ones, which is diagonalised once. While ρ rises, each step is

    W ← (YᵀX + δW₀ + ρ(Z − U))·(G + δ + ρ)⁻¹,    Z ← the entries of W + U that the pattern keeps,    U ← U + W − Z

Boža, "Fast and effective weight update for pruned large language models", 2024; Meng, Behdin, Wang and Mazumder,
"ALPS: improved optimization for highly sparse one-shot pruning for large language models", 2024.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_DAMPING = 0.01  # δ: where the batches say little, a weight stays near its dense value
_FIRST_RHO, _LAST_RHO, _STEPS = 0.05, 2.5, 16  # at first the support moves freely, and at last it stands still
_SILENT = 1e-10  # of the mean energy: the least that an input is taken to have


def sparse_least_squares(
    gram: Tensor, cross: Tensor, dense: Tensor, prune: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """W and its mask. ``cross`` is YᵀX, ``dense`` is W₀, and ``prune`` gives the mask for the scores |W|."""
    energies = gram.diagonal(dim1=1, dim2=2)
    scale = energies.clamp_min(_SILENT * energies.mean()).clamp_min(torch.finfo(gram.dtype).eps ** 2).sqrt()[:, None]
    powers, directions = torch.linalg.eigh(gram / scale / scale.mT)
    powers, z = powers.clamp_min(0)[:, None] + _DAMPING, dense * scale
    target, dual = cross / scale + _DAMPING * z, torch.zeros_like(z)  # the dual variable is ρU
    for step in range(_STEPS):
        rho = _FIRST_RHO * (_LAST_RHO / _FIRST_RHO) ** (step / (_STEPS - 1))
        moved = (((target + rho * z - dual) @ directions) / (powers + rho)) @ directions.mT + dual / rho
        pruned = prune(moved.abs())
        z = moved.masked_fill(pruned, 0)
        dual = rho * (moved - z)
    return z / scale, pruned
