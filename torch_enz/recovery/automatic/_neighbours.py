"""What the clustered prior learns from the data: which entries of x resemble each other, and whether x has one sign.

In real signals large entries come together: along a spectrum, in the next row of an image, in a sibling band of
wavelets. Whatever the layout, that shows as an autocorrelation at some lags of the flat index. An entry's neighbours
are the entries at the strongest such lags, and never the entry itself.

In tomography and deconvolution, knowing the sign does more than sparsity does. The Lasso gets that by accident, since
such an A measures Σxᵢ, and ‖x‖₁ exceeds it only by the negative entries.
"""

import math

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored, squared
from ._gaussian import Cavity

_LAGS = 8  # in each direction: an image's 3 × 3 neighbourhood and part of the next ring
_SURPRISE = 2.0  # nats that lag 1 must show; lag l, one of many, must show log l more
_SMOOTHEST = 0.85  # the fraction of its neighbours' mean that an entry is expected to repeat; more would blur edges
_LOWEST_LEVEL = 1e-6  # of the mean magnitude, so that a region of zeros can come back
_ONE_SIDED = 0.8  # the mean sign, weighted by energy, from which a sign prevails
_ALIKE = 0.12  # the largest entries, this fraction, weigh alike: an image's coarse wavelets must not decide for all
_PROOF = 4.0  # standard errors, at which an entry keeps its own sign
_RARE = 0.02  # no sign prevails if more of the proven entries than this have the other


class Neighbours:
    def __init__(self, scores: Tensor, unit: Tensor) -> None:
        """``scores`` (B, n) say how much larger each entry looks than its prior expects."""
        n, activity = scores.shape[1], scores.clamp_max(1)
        activity = activity - activity.mean(1, keepdim=True)
        spectrum = torch.fft.rfft(activity, 2 * n)
        covariance = torch.fft.irfft(spectrum.abs().square())[:, : n // 2 + 1]
        total, lags = floored(covariance[:, :1]), torch.arange(1, n // 2 + 1, device=scores.device)
        # Bernstein's bound on a chance correlation, whose second term is for a few large entries that coincide.
        surprise = lags.log() + _SURPRISE
        chance = (2 * surprise / n).sqrt() + surprise / 2 * activity.square().amax(1, keepdim=True) / total
        excess, lags = (covariance[:, 1:] / total - chance).topk(min(_LAGS, n // 2))
        strength = excess.clamp_min(0).square().repeat(1, 2)[..., None]
        places = torch.arange(n, device=lags.device) + torch.cat([lags + 1, -lags - 1], 1)[..., None]
        self.places = places.clamp(0, n - 1)
        weights = strength * (places == self.places) * self._gather(unit > 0)
        self.weights = weights.div_(floored(weights.sum(1, keepdim=True)))
        self.found = strength.sum(1) > 0
        self.unit = unit / floored(unit.amax(1, keepdim=True))

    def predict(self, z: Tensor, observed: Tensor, variances: Tensor) -> Tensor:
        """The neighbours' mean of x, times the factor that best fits ``observed`` with these ``variances``."""
        around = torch.where(self.unit > 0, self._mean(z * self.unit) / self.unit, 0)
        agreement, size = (
            (around.conj() * other / variances).real.sum(1, keepdim=True) for other in (observed, around)
        )
        return around * (agreement / floored(size)).clamp(0, _SMOOTHEST)

    def level(self, log_power: Tensor) -> Tensor:
        """The neighbours' log power, from their mean magnitude, which one large entry sways less."""
        magnitudes = (log_power / 2).exp()
        return 2 * floored(self._mean(magnitudes) + _LOWEST_LEVEL * magnitudes.mean(1, keepdim=True)).log() * self.found

    def _mean(self, values: Tensor) -> Tensor:
        return self._gather(values).mul_(self.weights).sum(1)

    def _gather(self, values: Tensor) -> Tensor:
        return values.gather(1, self.places.flatten(1)).view(self.places.shape)


def prevailing_sign(z: Tensor, cavity: Cavity) -> Tensor:
    """1, −1 or 0 for each problem, as (B, 1)."""
    if z.is_complex():
        return torch.zeros_like(cavity.variance[:, :1])
    ceiling = z.abs().topk(math.ceil(_ALIKE * z.shape[1])).values[:, -1:]
    z, proven = z.clamp(-ceiling, ceiling), _proven(cavity)
    balance = (z * z.abs()).sum(1, keepdim=True) / floored(energy(z))
    rare = (proven & (z * balance < 0)).sum(1, keepdim=True) <= _RARE * proven.sum(1, keepdim=True)
    return balance.sign() * (rare & (balance.abs() > _ONE_SIDED))


def of_the_other_sign(z: Tensor, cavity: Cavity, sign: Tensor) -> Tensor:
    """The entries to hold at zero: those against the prevailing ``sign`` that do not prove it."""
    return (z.real * sign < 0) & ~_proven(cavity)


def _proven(cavity: Cavity) -> Tensor:
    return squared(cavity.mean) > _PROOF**2 * cavity.variance
