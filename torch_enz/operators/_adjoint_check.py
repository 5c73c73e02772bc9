"""The dot-product test."""

from typing import Any

import torch

from ..measures._magnitudes import norm
from ._base import seeded_normal
from ._convert import as_operator


def check_adjoint(
    A: Any, *, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu", tol: float = 1e-4
) -> float:
    """Test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ on fixed random vectors. Return the relative mismatch, or raise above ``tol``.

    Example:
        >>> te.operators.check_adjoint(te.operators.SubsampledDCT(8, [0, 3, 5])) < 1e-12
        True
    """
    operator = as_operator(A)
    m, n = operator.shape
    trials = (4, operator._batch or 1)
    like = torch.empty(0, dtype=dtype, device=device)
    if operator(like.new_zeros(*trials, n)).is_complex():
        like = like + 0j  # real probes would miss a forgotten conjugate
    x, y = seeded_normal((*trials, n), like), seeded_normal((*trials, m), like, seed=1)
    left, right = (operator(x).conj() * y).sum(-1), (x.conj() * operator.adjoint(y)).sum(-1)
    mismatch = norm((left - right).flatten()) / torch.maximum(norm(left.flatten()), norm(right.flatten()))
    error = 0.0 if torch.equal(left, right) else float(mismatch)
    if not error <= tol:
        raise ValueError(f"the adjoint of A does not match its product: relative mismatch {error:.2g}")
    return error
