"""The smooth prior, a spline in tension (Smith and Wessel, Geophysics, 1990): minimise

    ‖Ax − y‖² + α·(‖Δx‖² + τ‖∇x‖²)

Across a small gap it is the biharmonic spline, and across a hole the harmonic one, which does not overshoot.
"""

import math

import torch
from torch import Tensor

from ...operators._finite_difference import FiniteDifference
from ._data_step import DataStep, filtered, laplacian_spectrum, solve

_TENSION = 0.1  # τ: the two terms balance at about three pixels
_FALL = 8.0  # of α from one solution to the next
_DIFFERENCE = FiniteDifference("neumann")


def roughness_spectrum(like: Tensor) -> Tensor:
    laplacian = laplacian_spectrum(like)
    return laplacian * (laplacian + _TENSION)


def roughness_gradient(x: Tensor) -> Tensor:
    """Half that of ‖Δx‖² + τ‖∇x‖²."""
    curvature = _DIFFERENCE.adjoint(_DIFFERENCE(x))
    return _DIFFERENCE.adjoint(_DIFFERENCE(curvature.add_(x, alpha=_TENSION)))


def smooth_solution(step: DataStep, back: Tensor, alpha: Tensor, start: Tensor) -> Tensor:
    """From a ``start`` that is near at coarse scales. ``back`` is Aᵀy."""
    roughness = alpha * roughness_spectrum(back)
    # Where AᵀA is diagonal in the pixels, the filter takes its largest entry, and a scaling makes up for the others.
    gain = step.diagonal if step.in_fourier else step.diagonal.amax((2, 3), keepdim=True)
    typical, inverse = roughness.mean((-2, -1), keepdim=True), 1 / (gain + roughness)
    scaling = ((gain + typical) / (step.diagonal + typical)).sqrt() if not step.in_fourier else 1

    def apply(x: Tensor) -> Tensor:
        return step.normal(x).addcmul(alpha, roughness_gradient(x))

    return solve(apply, back, start, lambda residual: scaling * filtered(scaling * residual, inverse))


def coarse_to_fine(step: DataStep, back: Tensor, alpha: float) -> Tensor:
    """The solution for α, by way of larger ones, so that the surroundings reach the middle of any hole."""
    x = torch.zeros_like(back)
    for stage in reversed(range(max(round(math.log(back[0, 0].numel() / alpha, _FALL)), 1))):
        x = smooth_solution(step, back, back.new_tensor(alpha * _FALL**stage), x)
    return x
