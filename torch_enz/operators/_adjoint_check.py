"""The dot-product test."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._numerics import plain_arithmetic
from ..measures._magnitudes import floored, norm
from ._base import Operator, seeded_normal
from ._convert import as_operator
from ._external import is_physics, read_physics

_TRIALS = 4  # a single pair of probes can be nearly orthogonal
_ANY_IMAGE = (1, 64, 64)  # for an operator that takes every size


def check_adjoint(
    A: Any,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str = "cpu",
    tol: float = 1e-4,
    shape: Sequence[int] | None = None,
) -> float:
    """Test that ⟨Ax, y⟩ = ⟨x, Aᴴy⟩, on fixed random vectors.

    Args:
        A: Anything that :func:`as_operator` takes, or a deepinv physics.
        dtype: The dtype of the vectors. By default it is float64, or a physics' own.
        device: The device of the vectors.
        tol: The largest relative mismatch to accept.
        shape: The shape (C, H, W) of a physics' images, where it does not state it.

    Returns:
        The relative mismatch.

    Raises:
        ValueError: If the mismatch is above ``tol``.

    Example:
        >>> te.operators.check_adjoint(te.operators.SubsampledDCT(8, [0, 3, 5])) < 1e-12
        True
    """
    if is_physics(A):
        dtype = (
            dtype
            or next((b.dtype for b in A.buffers() if b.is_floating_point() or b.is_complex()), torch.float32).to_real()
        )
    with plain_arithmetic():
        like = torch.empty(0, dtype=dtype or torch.float64, device=device)
        if is_physics(A):
            operator = _from_physics(A, shape, like)
        else:
            operator = A._sized(shape, fallback=_ANY_IMAGE) if isinstance(A, Operator) else as_operator(A)
        (m, n), trials = operator.shape, (_TRIALS, operator._batch or 1)
        if operator(like.new_zeros(*trials, n)).is_complex():
            like = like + 0j  # real probes would miss a forgotten conjugate
        x, y = seeded_normal((*trials, n), like), seeded_normal((*trials, m), like, seed=1)
        return dot_product_test(operator, operator.adjoint, x, y, tol)


def dot_product_test(
    forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, tol: float
) -> float:
    """The largest relative mismatch in a batch, for probes (trials, B, ...), or an error if it is above ``tol``."""
    left, right = ((u.conj() * v).flatten(2).sum(2) for u, v in ((forward(x), y), (x, adjoint(y))))
    error = float((norm(left - right, 0) / floored(norm(left, 0).maximum(norm(right, 0)))).max())
    if not error <= tol:
        raise ValueError(
            f"the adjoint of A does not match its product: relative mismatch {error:.2g}. "
            "The adjoint must be the conjugate transpose, and not the inverse"
        )
    return error


def _from_physics(physics: Any, shape: Sequence[int] | None, like: Tensor) -> Operator:
    """On the first of the shapes that it or its parts state, and that it takes."""
    shapes = [] if shape is None else [tuple(shape)]
    for part in () if shapes else _with_parts(physics):
        width, mask = getattr(part, "img_width", None), getattr(part, "mask", None)
        for size in (
            getattr(part, "img_size", None),
            getattr(part, "imsize", None),
            width and (width, width),
            getattr(mask, "shape", None),
        ):
            if isinstance(size, Sequence) and len(size) > 1:
                shapes += [tuple(size[-3:])] * (len(size) > 2) + [(channels, *size[-2:]) for channels in (1, 2)]
    batch = max(
        [len(b) for name, b in physics.named_buffers() if name.endswith(("mask", "filter")) and b.ndim == 4], default=1
    )
    for size in shapes or [_ANY_IMAGE]:
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):
            return read_physics(physics, physics.A(like.new_zeros(batch, *size)))[0]
    raise ValueError(
        f"the physics takes no image of shape {' or '.join(map(str, shapes or [_ANY_IMAGE]))}: pass shape=(C, H, W)"
    )


def _with_parts(physics: Any) -> list[Any]:
    return [physics, *(inner for part in getattr(physics, "physics_list", ()) for inner in _with_parts(part))]
