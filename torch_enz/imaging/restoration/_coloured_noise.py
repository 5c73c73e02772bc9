"""The level of correlated noise behind a blur, as JPEG, demosaicing or a slightly wrong kernel leave it.

Such noise is weak at the highest frequencies, where the level of white noise shows, and stronger where the blur fades,
which is where it gets amplified. With s² the spectrum of AᵀA, the periodogram of y is modelled as

    s²·Σ aⱼ·(falling spectra of images) + b₀ + Σ bⱼ·(falling spectra of noise),    a, b ≥ 0

and fitted by Whittle's likelihood (1953), with the multiplicative updates of Févotte, Bertin and Durrieu (2009). The
noise shows in the dips of s², where no image can.
"""

import math

import torch
from torch import Tensor

from .._statistics import SAMPLES, weighted_mean
from ._data_step import laplacian_spectrum, response_spectrum, roughness_spectrum
from ._problem import GUESS_SMOOTHING, Problem

_IMAGE_POWERS = (0.5, 1.0, 2.0)  # an image's spectrum is a mixture of these negative powers of the Laplacian's
_NOISE_WIDTHS = (0.0, 0.3, 1.0)  # white noise smoothed by Gaussians of these variances, in pixels
_NEGLIGIBLE = 1e-3  # an entry of AᵀA below this fraction of the largest counts as zero
_EVIDENCE = 3.0  # coloured noise must raise the log-likelihood by this times log N; Schwarz's criterion has 1
_STEPS = 100


def coloured_noise_level(problem: Problem) -> Tensor:
    """(B, 1). It is 0 unless A is a blur and the noise is coloured."""
    like = problem.guess
    gains, blurs = _transfer_function(problem)
    laplacian = laplacian_spectrum(like).flatten()
    roughness = GUESS_SMOOTHING * roughness_spectrum(like).flatten()
    some = slice(None, None, math.ceil(len(laplacian) / SAMPLES))
    gains, power, laplacian, roughness = (t[..., some] for t in (gains, _residual_power(problem), laplacian, roughness))
    usable = gains > _NEGLIGIBLE**2
    # The residual is y through a known filter, which keeps the strong low frequencies from leaking into the others.
    periodogram = (power / gains * (1 + gains / roughness).square()).where(usable, 0)

    noises = torch.stack([torch.exp(-width * laplacian) for width in _NOISE_WIDTHS])
    images = gains[:, None] * torch.cat([torch.stack([laplacian**-power for power in _IMAGE_POWERS]), noises])
    spectra = torch.cat([images, noises.expand(len(images), -1, -1)], 1)
    count = images.shape[1]
    parts, cost = _whittle_fit(periodogram, spectra, usable)
    cost_if_white = _whittle_fit(periodogram, spectra[:, : count + 1], usable)[1]
    image = parts[:, :count].sum(1)
    noise = parts[:, count:].sum(1)
    level = weighted_mean(noise, (image * noise / (image + noise).square()).where(usable, 0)).sqrt()
    coloured = cost_if_white - cost > _EVIDENCE * usable.sum(1, keepdim=True).log()
    return level.where(blurs & coloured, 0).nan_to_num(0)


def _transfer_function(problem: Problem) -> tuple[Tensor, Tensor]:
    """s², (B, N), and whether A is a blur: it is the same one pixel further, and each row sums pixels."""

    def normal(x: Tensor) -> Tensor:
        return problem.measurements.adjoint(problem.forward(x) / problem.gain).float()

    gains, beside = (response_spectrum(normal, problem.guess, shift)[:, 0].flatten(1) for shift in (0, 1))
    top = gains.amax(1, keepdim=True)
    return gains, ((gains - beside).abs().amax(1, keepdim=True) < _NEGLIGIBLE * top) & problem.sums_pixels


def _residual_power(problem: Problem) -> Tensor:
    """The periodogram of Aᵀ times the guess's residual, (B, N), without the steep flanks of clipped highlights."""
    near_clipped, near_any = (
        problem.forward(problem.measurements.adjoint(rows / problem.gain))
        for rows in (problem.clipped, problem.clipped | problem.active)
    )
    counted = problem.active & (near_clipped <= _NEGLIGIBLE * near_any.abs())
    power = torch.fft.rfft2(problem.adjoint(problem.residual(problem.guess) * counted)).abs().square().sum(1)
    return power.flatten(1) / counted.sum(1, keepdim=True)


def _whittle_fit(periodogram: Tensor, spectra: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, K, N) ``spectra``, each times its amplitude, and the negative log-likelihood, (B, 1)."""
    counted = spectra * usable[:, None]
    amplitudes = (periodogram.sum(1, keepdim=True) / counted.sum(2) / spectra.shape[1])[:, None]
    for _ in range(_STEPS):
        inverse = (amplitudes @ spectra).reciprocal()
        amplitudes = amplitudes * ((periodogram[:, None] * inverse.square()) @ counted.mT) / (inverse @ counted.mT)
    model = (amplitudes @ spectra)[:, 0]
    return amplitudes.mT * spectra, (periodogram / model + model.log()).where(usable, 0).sum(1, keepdim=True)
