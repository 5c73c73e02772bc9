"""The linear systems (AᵀA + ρR)x = r that every prior needs solved, for real planes (B, C, H, W).

A few products tell whether AᵀA is a projection, or diagonal in the pixels or in the Fourier basis. If so, and R is the
identity, the solution is one division. Otherwise that division preconditions conjugate gradients.

The smooth prior is one such system: a spline in tension (Smith and Wessel, Geophysics, 1990), which minimises

    ‖Ax − y‖² + α·(‖Δx‖² + τ‖∇x‖²)

Across a small gap it is the biharmonic spline, and across a hole the harmonic one, which does not overshoot.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._inverse._conjugate_gradients import Map, conjugate_gradients
from ...operators._base import seeded_normal
from ...operators._finite_difference import FiniteDifference

_EXACT = 1e-4  # a diagonal form of AᵀA with a smaller relative error is taken as exact
_NEAR = 0.9  # one with a smaller error than this still serves as a preconditioner
_SHIFT = 0.2  # an inexact diagonal form is raised by this times its error before it preconditions
_STEPS = 12
_STEPS_PER_CHECK = 3
_REDUCTION = 1e-3  # conjugate gradients stop once the squared residual has fallen to this fraction
_TENSION = 0.1  # τ: the two terms balance at about three pixels
_FALL = 8.0  # the factor by which α falls from one solution to the next
_DIFFERENCE = FiniteDifference("neumann")


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum((-3, -2, -1), keepdim=True)


def solve(apply: Map, right: Tensor, x: Tensor, precondition: Map) -> Tensor:
    """Some steps from x towards the solution of apply(x) = right."""
    residual = right - apply(x)
    return conjugate_gradients(
        apply, x, residual, _STEPS, _STEPS_PER_CHECK, reduction=_REDUCTION, precondition=precondition, dot=dot
    )[0]


def filtered(planes: Tensor, spectrum: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(planes) * spectrum, planes.shape[-2:])


def laplacian_spectrum(like: Tensor) -> Tensor:
    """Of the negative Laplacian, in the layout of ``rfft2``, and raised a little above 0 at frequency 0."""
    height, width = like.shape[-2:]
    down, across = (
        2 - 2 * torch.fft.fftfreq(n, dtype=like.dtype, device=like.device).mul(math.tau).cos() for n in (height, width)
    )
    return (down[:, None] + across[: width // 2 + 1]).clamp_min(1 / (height * width))


def response_spectrum(normal: Map, like: Tensor, shift: int = 0) -> Tensor:
    """Of AᵀA's response to a point, ``shift`` pixels down and across from the middle."""
    down, across = ((n // 2 + shift) % n for n in like.shape[-2:])
    point = torch.zeros_like(like)
    point[..., down, across].fill_(1)
    return torch.fft.rfft2(normal(point).roll((-down, -across), (-2, -1))).real.clamp_min(0)


class DataStep(NamedTuple):
    normal: Map  # AᵀA
    diagonal: Tensor
    in_fourier: bool
    exact: bool

    @classmethod
    def of(cls, normal: Map, like: Tensor) -> "DataStep":
        probe = seeded_normal(like.shape[1:], like).expand_as(like)
        pixels = normal(torch.ones_like(like)).clamp_min(0)
        spectrum = response_spectrum(normal, like)
        image = normal(probe)
        twice = normal(image)
        level = dot(twice, image) / dot(image, image)
        pairs = ((pixels * probe, image), (filtered(probe, spectrum), image), (level * image, twice))
        errors = [(dot(guess - true, guess - true) / dot(true, true)).max().sqrt() for guess, true in pairs]
        by_pixel, by_frequency, as_projection = torch.stack(errors).tolist()
        if by_pixel < _EXACT:
            return cls(normal, pixels, False, True)
        if by_frequency < _EXACT:
            return cls(normal, spectrum, True, True)
        if by_frequency < _NEAR and not as_projection < _EXACT:
            return cls(normal, spectrum + _SHIFT * by_frequency * level, True, False)
        return cls(normal, level, False, as_projection < _EXACT)

    @property
    def per_pixel(self) -> bool:
        """Whether each measurement sees one pixel, as in inpainting."""
        return self.exact and not self.in_fourier and self.diagonal.shape[-2:] != (1, 1)

    def __call__(self, back: Tensor, target: Tensor, rho: Tensor, start: Tensor) -> Tensor:
        """Minimise ‖Ax − y‖² + ρ‖x − target‖², where ``back`` is Aᵀy. Conjugate gradients begin at ``start``."""
        inverse = 1 / (self.diagonal + rho)

        def divide(v: Tensor) -> Tensor:
            return filtered(v, inverse) if self.in_fourier else v * inverse

        if self.exact:
            return target + divide(back - self.normal(target))
        return solve(lambda v: self.normal(v).addcmul(rho, v), back + rho * target, start, divide)


def roughness_spectrum(like: Tensor) -> Tensor:
    laplacian = laplacian_spectrum(like)
    return laplacian * (laplacian + _TENSION)


def roughness_gradient(x: Tensor) -> Tensor:
    """Half that of ‖Δx‖² + τ‖∇x‖²."""
    curvature = _DIFFERENCE.adjoint(_DIFFERENCE(x))
    return _DIFFERENCE.adjoint(_DIFFERENCE(curvature.add_(x, alpha=_TENSION)))


def smooth_solution(step: DataStep, back: Tensor, alpha: float, start: Tensor) -> Tensor:
    """From a ``start`` that is near at coarse scales. ``back`` is Aᵀy."""
    roughness = alpha * roughness_spectrum(back)
    # Where AᵀA is diagonal in the pixels, the filter takes its largest entry, and a scaling makes up for the others.
    gain = step.diagonal if step.in_fourier else step.diagonal.amax((2, 3), keepdim=True)
    typical = roughness.mean((-2, -1), keepdim=True)
    inverse = 1 / (gain + roughness)
    scaling = ((gain + typical) / (step.diagonal + typical)).sqrt() if not step.in_fourier else 1

    def apply(x: Tensor) -> Tensor:
        return step.normal(x).add(roughness_gradient(x), alpha=alpha)

    return solve(apply, back, start, lambda residual: scaling * filtered(scaling * residual, inverse))


def coarse_to_fine(step: DataStep, back: Tensor, alpha: float) -> Tensor:
    """The solution for α, by way of larger ones, so that the surroundings reach the middle of any hole."""
    x = torch.zeros_like(back)
    for stage in reversed(range(max(round(math.log(back[0, 0].numel() / alpha, _FALL)), 1))):
        x = smooth_solution(step, back, alpha * _FALL**stage, x)
    return x
