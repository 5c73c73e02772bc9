"""The variance of each channel's noise as a function of its brightness x, and the transform that levels it.

    v(x) = (a + b·x) · exp(r(x)),    z = ∫ v^(−½) dx

The line is photon and read noise, and its integral is Anscombe's transform. r is what a tone curve or clipping adds.

The curve is fitted to the quietest blocks in each of several bins of brightness.
Texture raises a bin's variance, and shows in its low frequencies, so a bin counts less the more of those it has. The
curve stays level unless the image shows otherwise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._statistics import binned, interpolate, weighted_mean
from ._blocks import Blocks

_ANSCOMBE = 3 / 8  # photons added under the root
# The bias of the plain inverse, in photons, as a series in 1 / z (Mäkitalo and Foi, IEEE Trans. Image Processing,
# 2011).
_BIAS = (1 / 4, 1.5**0.5 / 4, -11 / 8, 1.5**0.5 * 5 / 8)
BINS = 10
_QUIETEST = 0.25  # of a bin's blocks
_SMOOTH = 0.2  # frequencies from here to _FINE, over Nyquist's, show texture
_FINE = 0.55  # those above this measure the noise
_SCATTER = 0.1  # the standard deviation of a bin's log variance, without texture
_BY_TEXTURE = 0.45  # it grows by this for each e-fold of low frequencies over the plainest bin's
_IF_WHITE = 3.0  # and by this instead if the plainest bin's noise is white
_OF_CURVES = 0.6  # the standard deviation of r under its prior
_FURTHEST = 1.2  # a larger |r| is put down to texture
_REACH = 1.5  # bins over which r is smooth
_DARKEST = 1e-3  # the least variance, as a fraction of the typical one


class Curve(NamedTuple):
    """Its methods map (B, C, N) to (B, C, N)."""

    intercept: Tensor  # a, (B, C, 1)
    gain: Tensor  # b
    least: Tensor  # of the line
    knots: Tensor  # (B, C, K), rising
    departures: Tensor  # r there

    def variance(self, x: Tensor) -> Tensor:
        inside = x.clamp(self.knots[..., :1], self.knots[..., -1:])
        return self._line(x) * interpolate(inside, self.knots, self.departures).exp()

    def stabilise(self, x: Tensor) -> Tensor:
        return interpolate(self._anscombe(x), *self._bends())

    def destabilise(self, z: Tensor) -> Tensor:
        """For a denoised z."""
        u = interpolate(z, *reversed(self._bends()))
        (origin, root, lowest) = self._anchors()
        curved = u.maximum(self._anscombe(origin + lowest))
        x = origin + curved * (root + self.gain * curved / 4) + (u - curved) * self._root(origin + lowest)
        inverse = self.gain / (2 * root + self.gain * curved)
        return x.addcmul_(self.gain, _BIAS[0] + inverse * (_BIAS[1] + inverse * (_BIAS[2] + inverse * _BIAS[3])))

    def _line(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.intercept, self.gain, x).maximum(self.least)

    def _root(self, x: Tensor) -> Tensor:
        return self._line(x).add_(_ANSCOMBE * self.gain**2).sqrt_()

    def _anchors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where the integral starts, the root there, and the offset below which the line is level."""
        foot = ((self.least - self.intercept) / self.gain).nan_to_num(-torch.inf, -torch.inf)
        origin = self.knots[..., :1].maximum(foot)
        return origin, self._root(origin), ((self.least - self._line(origin)) / self.gain).nan_to_num(0, 0, 0)

    def _anscombe(self, x: Tensor) -> Tensor:
        """The integral for the line alone, in a form that holds at b = 0."""
        origin, root, lowest = self._anchors()
        curved = (x - origin).maximum(lowest)
        roots = self._root(x)
        return 2 * curved / (roots + root) + (x - origin - curved) / roots

    def _bends(self) -> tuple[Tensor, Tensor]:
        """The corners of the map that r adds, before and after it."""
        knots = self._anscombe(self.knots)
        slopes = (-self.departures / 2).exp()
        before = torch.cat([knots[..., :1] - 1, knots, knots[..., -1:] + 1], -1)
        slopes = torch.cat([slopes[..., :1], (slopes[..., 1:] + slopes[..., :-1]) / 2, slopes[..., -1:]], -1)
        # This product is a running sum: some versions of torch refuse cumsum in deterministic mode.
        summed = before.new_ones(slopes.shape[-1], before.shape[-1]).triu(1)
        return before, (before.diff() * slopes) @ summed


def fit_curve(blocks: Blocks) -> Curve:
    knots, variances, texture, filled = _bins(blocks)
    plainest = texture.where(filled, torch.inf).amin(-1, keepdim=True)
    # Under white noise any low frequency is texture. Under other noise their fraction varies by itself.
    strictness = _IF_WHITE + (_BY_TEXTURE - _IF_WHITE) * plainest.clamp_max(1)
    weights = (1 / (_SCATTER**2 + (strictness * (texture - plainest)) ** 2)).where(filled, 0)
    # The line reaches far beyond the bins, so it rests on those alone whose noise is nearly white.
    if_white = (1 / (_SCATTER**2 + (_BY_TEXTURE * texture) ** 2)).where(filled, 0)
    variances = variances.where(filled, 1)
    typical = weighted_mean(variances.log(), weights).exp().nan_to_num(1)
    intercept, gain = _line(knots, variances / typical, if_white, blocks.pixels)
    flat = Curve(intercept * typical, gain * typical, _DARKEST * typical, knots, torch.zeros_like(knots))
    return flat._replace(departures=_smooth((variances / flat.variance(knots)).log(), weights))


def _bins(blocks: Blocks) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each bin's brightness, variance and log fraction of low frequencies, and whether it has any block."""
    fine = blocks.frequencies > _FINE
    coarse = (blocks.frequencies > _SMOOTH) & (blocks.frequencies <= _FINE)
    bands = torch.cat([blocks.halves * band for band in (fine, coarse)])
    energies = blocks.details.square() @ (bands / bands.sum(1, keepdim=True)).T

    order = binned(blocks.means, blocks.usable, BINS)
    table = torch.cat([energies, blocks.means[..., None]], -1).take_along_dim(order.flatten(2)[..., None], 2)
    table = table.unflatten(2, (BINS, -1))
    each = order.shape[-1]

    block_energy = (table[..., 0:2] * table[..., 2:4]).sqrt()
    quiet = block_energy.topk(max(round(_QUIETEST * each), 1), -2, largest=False).indices
    variances, lows = (table[..., i : i + 2].flip(-1).gather(-2, quiet).mean((-2, -1)) for i in (0, 2))
    knots = table[..., 4:].expand_as(block_energy).gather(-2, quiet).mean((-2, -1))
    return (
        knots.cummax(-1).values,
        variances,
        (lows / variances).clamp_min(1).log(),
        blocks.usable.any(-1, keepdim=True) & (variances > 0),
    )


def _line(x: Tensor, variances: Tensor, weights: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
    """a and b ≥ 0, by least squares in relative errors. b counts half where it just meets Schwarz's criterion."""
    relative = weights / variances.square()
    centre = weighted_mean(x, relative)
    level = weighted_mean(variances, relative)
    spread = (relative * (x - centre).square()).sum(-1, keepdim=True)
    gain = ((relative * (x - centre) * variances).sum(-1, keepdim=True) / spread).nan_to_num(0, 0, 0).clamp_min(0)
    evidence = (gain.square() * spread).square()
    gain = (gain * evidence / (evidence + math.log(pixels) ** 2)).where(evidence > 1, 0)
    return (level - gain * centre).nan_to_num(1), gain


def _smooth(departures: Tensor, weights: Tensor) -> Tensor:
    """The posterior mean of a Gaussian process, less its own mean."""
    index = torch.arange(BINS, dtype=weights.dtype, device=weights.device)
    prior = _OF_CURVES**2 * torch.exp(-(index[:, None] - index).abs() / (2 * _REACH))
    centred = (departures - weighted_mean(departures, weights)).nan_to_num(0)
    system = prior + torch.diag_embed(1 / weights.clamp_min(1e-6))
    smooth = torch.linalg.solve_ex(system, centred[..., None]).result[..., 0] @ prior
    return smooth.clamp(-_FURTHEST, _FURTHEST)
