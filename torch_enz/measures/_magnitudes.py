"""From any tensor to magnitudes that are safe to take logarithms of, and sums over them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils._checks import to_tensor

Dim = int | Sequence[int] | None
Dims = tuple[int, ...] | None

_WIDE_ENOUGH = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def as_float(x: Tensor, name: str = "x") -> Tensor:
    """Widen integers and half precision to float32, where sums neither overflow nor stall."""
    x = to_tensor(name, x)
    if x.dtype in _WIDE_ENOUGH:
        return x
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def as_dims(dim: Dim) -> Dims:
    if dim is None:
        return None
    dims = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    if not dims:
        raise ValueError("dim must name at least one axis, or be None for the whole tensor, got ()")
    return dims


def other_axes(x: Tensor, dims: Dims) -> list[int]:
    """The axes along which one vector follows another."""
    if dims is None:
        return []
    return [axis for axis in range(x.ndim) if axis not in dims and axis - x.ndim not in dims]


def magnitude(x: Tensor, eps: float = 0.0, out: Tensor | None = None) -> Tensor:
    """√(|x|² + eps), with gradient 0 at an exact zero."""
    if eps:
        real = x.abs() if x.is_complex() else x
        return torch.hypot(real, real.new_full((), math.sqrt(eps)), out=out)
    if torch.is_grad_enabled():
        # The slope that comes back to a zero may be infinite: select it away, since inf · 0 is NaN.
        return torch.where(x == 0, 0.0, x.abs())
    return torch.abs(x, out=out)


def direction(x: Tensor, eps: float = 0.0, out: Tensor | None = None) -> Tensor:
    """The gradient of :func:`magnitude`."""
    return torch.div(x, magnitude(x, eps, out), out=out) if eps else torch.sgn(x, out=out)


def floored(z: Tensor, out: Tensor | None = None) -> Tensor:
    """Lift zeros to the smallest normal number, so that one can divide by ``z`` or take its logarithm."""
    return torch.clamp_min(z, torch.finfo(z.dtype).tiny, out=out)


def total(z: Tensor, dims: Dims) -> Tensor:
    """The sum over ``dims``, shaped to broadcast against ``z``."""
    return z.sum() if dims is None else z.sum(dims, keepdim=True)


def weighted_total(z: Tensor, weights: Tensor, dims: Dims) -> Tensor:
    if dims is None and z.ndim == 1 and not torch.is_grad_enabled():
        return torch.dot(z, weights)  # one pass and no temporary
    return total(z * weights, dims)


def peak(magnitudes: Tensor, dims: Dims) -> Tensor:
    """The largest magnitude, or 0 where there is none; shaped like :func:`total`."""
    if magnitudes.numel() == 0:
        return total(magnitudes, dims)
    return magnitudes.max() if dims is None else magnitudes.amax(dims, keepdim=True)


def relative_magnitude(x: Tensor, dims: Dims) -> Tensor:
    """|x| over its peak. The peak carries no gradient: it cancels from every scale-free measure."""
    magnitudes = magnitude(as_float(x))
    return magnitudes / floored(peak(magnitudes.detach(), dims))


def norm(x: Tensor, dim: int = -1) -> Tensor:
    """The ℓ2 norm, keeping ``dim``. Scaled first, so that squares neither overflow nor vanish."""
    magnitudes = x.abs()
    top = floored(peak(magnitudes.detach(), (dim,)))
    if magnitudes.requires_grad:  # this one has a gradient at zero, and is slower
        return top * torch.linalg.vector_norm(magnitudes / top, dim=dim, keepdim=True)
    return top * magnitudes.div_(top).square_().sum(dim, keepdim=True).sqrt()


def squared(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return x.abs().square() if x.is_complex() else x * x


def inner(u: Tensor, v: Tensor) -> Tensor:
    """The real part of uᴴv along the last axis, which is kept."""
    return ((u.conj() * v).real if u.is_complex() else u * v).sum(-1, keepdim=True)


def energy(x: Tensor) -> Tensor:
    """‖x‖₂² along the last axis, which is kept."""
    return inner(x, x)


def squeezed(value: Tensor, dims: Dims) -> Tensor:
    return value if dims is None else value.squeeze(dims)
