"""The data step: minimise ‖Ax − y‖² + ρ‖x − v‖², for real planes (..., B, C, H, W).

A few products tell whether AᵀA is a projection, or diagonal in the pixels or in the Fourier basis. If so, the step is
one division. If it nearly is, that division preconditions conjugate gradients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._inverse._conjugate_gradients import Map, conjugate_gradients
from ...operators._base import seeded_normal

_EXACT, _NEAR = 1e-4, 0.6  # relative errors of a diagonal form
_DOUBT = 0.2  # times that error is added to a preconditioner
_STEPS_PER_CHECK = 3
_REDUCTION = 1e-3  # of the squared residual, at which conjugate gradients stop


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum((-3, -2, -1), keepdim=True)


def solve(
    apply: Map, right: Tensor, x: Tensor, steps: int, precondition: Map = torch.clone, reduction: float = _REDUCTION
) -> Tensor:
    """Towards the solution of apply(x) = right."""
    return conjugate_gradients(
        apply, x, right - apply(x), steps, _STEPS_PER_CHECK, reduction=reduction, precondition=precondition, dot=dot
    )[0]


class DataStep(NamedTuple):
    normal: Map  # AᵀA
    diagonal: Tensor
    in_fourier: bool
    exact: bool

    @classmethod
    def of(cls, normal: Map, like: Tensor) -> "DataStep":
        height, width = like.shape[-2:]
        point, probe = torch.zeros_like(like), seeded_normal(like.shape[1:], like).expand_as(like)
        point[..., height // 2, width // 2] = 1
        spread = normal(point).roll((-(height // 2), -(width // 2)), (-2, -1))
        pixels, spectrum = normal(torch.ones_like(like)).clamp_min(0), torch.fft.rfft2(spread).real.clamp_min(0)
        image = normal(probe)
        twice = normal(image)
        level = dot(twice, image) / dot(image, image)
        pairs = ((level * image, twice), (pixels * probe, image), (_filtered(probe, spectrum), image))
        errors = [(dot(guess - true, guess - true) / dot(true, true)).max().sqrt() for guess, true in pairs]
        as_projection, by_pixel, by_frequency = torch.stack(errors).tolist()
        if min(as_projection, by_pixel) < _EXACT:
            return cls(normal, level if as_projection < _EXACT else pixels, False, True)
        if by_frequency < _EXACT:
            return cls(normal, spectrum, True, True)
        if by_frequency < _NEAR:
            return cls(normal, spectrum + _DOUBT * by_frequency * level, True, False)
        return cls(normal, level, False, False)

    def __call__(self, back: Tensor, target: Tensor, rho: Tensor, start: Tensor, steps: int) -> Tensor:
        """``back`` is Aᵀy. Conjugate gradients take ``steps`` from ``start``."""
        inverse = 1 / (self.diagonal + rho)

        def divide(v: Tensor) -> Tensor:
            return _filtered(v, inverse) if self.in_fourier else v * inverse

        if self.exact:
            return target + divide(back - self.normal(target))
        return solve(lambda v: self.normal(v).addcmul(rho, v), back + rho * target, start, steps, divide)


def _filtered(planes: Tensor, spectrum: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(planes) * spectrum, planes.shape[-2:])
