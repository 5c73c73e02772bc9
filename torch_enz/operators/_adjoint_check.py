"""The dot-product test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩, and what a failure of it means."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._utils._numerics import plain_arithmetic
from ..measures._magnitudes import floored, norm
from ._base import Operator, seeded_normal
from ._convert import as_operator
from ._external import is_physics, read_physics
from ._real_form import RealForm, Unknowns, real_linear_fields

Map = Callable[[Tensor], Tensor]

INEXACT = 1e-3  # a smaller mismatch may be rounding
_USABLE = 0.02  # a back-projection by interpolation is off by a little, and serves
_TRIALS = 4  # a single pair of probes can be nearly orthogonal
_ANY_IMAGE = (1, 64, 64)  # for an operator that takes every size


def check_adjoint(
    A: Any,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    tol: float = 1e-4,
    shape: Sequence[int] | None = None,
) -> float:
    """Test that ⟨Ax, y⟩ = ⟨x, Aᴴy⟩, on fixed random vectors.

    For a map that is linear over the reals only, such as a real FFT, the real parts are compared.

    Args:
        A: Anything that :func:`as_operator` takes, or a deepinv physics.
        dtype: The dtype of the vectors. By default it is float64, or a physics' own.
        device: The device of the vectors. By default it is that of the tensors which A holds, or else the CPU.
        tol: The largest relative mismatch to accept.
        shape: The shape (C, H, W) of a physics' images, where it does not state it.

    Returns:
        The relative mismatch.

    Raises:
        ValueError: If the mismatch is above ``tol``. The message names the fault if it is a common one.

    Example:
        >>> te.operators.check_adjoint(te.operators.SubsampledDCT(8, [0, 3, 5])) < 1e-12
        True
    """
    held = list(_tensors_in(A))
    if is_physics(A) and dtype is None:
        dtype = next((t.dtype for t in held if t.is_floating_point() or t.is_complex()), torch.float32).to_real()
    if device is None:
        device = next((t.device for t in held if not t.is_cpu), "cpu")
    with plain_arithmetic():
        like = torch.empty(0, dtype=dtype or torch.float64, device=device)
        if is_physics(A):
            operator = _from_physics(A, shape, like)
        else:
            operator = A._sized(shape, fallback=_ANY_IMAGE) if isinstance(A, Operator) else as_operator(A)
        try:
            operator, like = _in_its_own_field(operator, like)
        except RuntimeError as error:
            if "device" not in str(error):
                raise
            raise ValueError(f"A takes no vector on {like.device}: pass device=. torch says: {error}") from error
        x, y = _probes(operator, like)
        return dot_product_test(operator, operator.adjoint, x, y, tol)


def usable_mismatch(A: Operator, like: Tensor) -> float:
    """The mismatch of an adjoint that is good enough to solve with, or an error that says what is wrong."""
    x, y = _probes(A, like)
    mismatch = _mismatch(A, A.adjoint, x, y)
    if not mismatch <= _USABLE:
        # In the pairs (Aᴴy, y) and (x, Ax), small scattered errors cancel, and those of a wrong formula do not.
        back, image = (v / floored(norm(v)) for v in (A.adjoint(y), A(x)))
        if not all(_mismatch(A, A.adjoint, *pair) <= _USABLE for pair in ((back, y), (x, image))):
            raise ValueError(_complaint(A, A.adjoint, x, y, mismatch))
    return mismatch


def dot_product_test(forward: Map, adjoint: Map, x: Tensor, y: Tensor, tol: float = _USABLE) -> float:
    """The largest relative mismatch in a batch, for probes (trials, B, ...), or an error if it is above ``tol``."""
    mismatch = _mismatch(forward, adjoint, x, y)
    if not mismatch <= tol:
        raise ValueError(_complaint(forward, adjoint, x, y, mismatch))
    return mismatch


def _probes(A: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    batch = (_TRIALS, A.problem_count or 1)
    return seeded_normal((*batch, A.shape[1]), like), seeded_normal((*batch, A.shape[0]), like, seed=1)


def _both_sides(forward: Map, adjoint: Map, x: Tensor, y: Tensor) -> list[Tensor]:
    return [(u.conj() * v).flatten(2).sum(2) for u, v in ((forward(x), y), (x, adjoint(y)))]


def _mismatch(forward: Map, adjoint: Map, x: Tensor, y: Tensor) -> float:
    left, right = _both_sides(forward, adjoint, x, y)
    return _distance(left, right)


def _distance(u: Tensor, v: Tensor) -> float:
    return float((norm(u - v, 0) / floored(norm(u, 0).maximum(norm(v, 0)))).max())


def _complaint(forward: Map, adjoint: Map, x: Tensor, y: Tensor, mismatch: float) -> str:
    """Try the common faults in turn."""
    left, right = _both_sides(forward, adjoint, x, y)
    factor = (left / right).real.mean().item()
    advice = "The adjoint must be the conjugate transpose, and not the inverse"
    if not all(_distance(f(-2 * v).flatten(), -2 * f(v).flatten()) < INEXACT for f, v in ((forward, x), (adjoint, y))):
        advice = "One of the two is not linear: leave out any offset, clipping, absolute value or noise"
    elif len(x) > 1 and _distance(left, factor * right) < INEXACT:
        advice = f"It is right but for its scale, as an inverse often is: multiply the adjoint by {factor:.6g}"
    elif _mismatch(forward, lambda v: adjoint(v.conj()).conj(), x, y) < INEXACT:
        advice = "It is the transpose, and must also be conjugated"
    elif x.shape == y.shape and _distance(forward(x).flatten(), adjoint(x).flatten()) < INEXACT:
        advice = "It is the same map as the product, which is not symmetric: the adjoint of a filter runs backwards"
    return f"the adjoint of A does not match its product: relative mismatch {mismatch:.2g}. {advice}"


def _in_its_own_field(A: Operator, like: Tensor) -> tuple[Operator, Tensor]:
    """A map that is linear over the field of the tensor that comes with it."""
    y = A(_probes(A, like.real)[0])
    if y.is_complex():
        like = like + 0j  # real probes would miss a forgotten conjugate
    if fields := real_linear_fields(A, like):
        return RealForm(A, Unknowns.PARTS if fields.columns else Unknowns.REAL, fields.rows), like.real
    return A, like


def _tensors_in(holder: Any) -> Iterator[Tensor]:
    if isinstance(holder, Tensor):
        yield holder
    elif isinstance(holder, nn.Module):
        yield from (*holder.buffers(), *holder.parameters())
    elif isinstance(holder, Operator):
        for part in vars(holder).values():
            yield from _tensors_in(part)


def _from_physics(physics: Any, shape: Sequence[int] | None, like: Tensor) -> Operator:
    """On the first of the shapes that it or its parts state, and that it takes."""
    shapes = [] if shape is None else [tuple(shape)]
    for part in () if shapes else _with_parts(physics):
        width = getattr(part, "img_width", None)
        mask = getattr(part, "mask", None)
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
