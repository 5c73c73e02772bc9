"""The variance of each channel's noise as a function of its brightness x, and the transform that levels it.

    v(x) = (a + b·x) · exp(r(x)),    z = ∫ v^(−½) dx

The line is photon and read noise, and its integral is Anscombe's transform. r is what a tone curve or clipping adds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._statistics import interpolate

_ANSCOMBE = 3 / 8  # photons added under the root
# The bias of the plain inverse, in photons, as a series in 1 / z (Mäkitalo and Foi, IEEE Trans. Image Processing,
# 2011).
_BIAS = (1 / 4, 1.5**0.5 / 4, -11 / 8, 1.5**0.5 * 5 / 8)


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
        u, (origin, root, lowest) = interpolate(z, *reversed(self._bends())), self._anchors()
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
        curved, roots = (x - origin).maximum(lowest), self._root(x)
        return 2 * curved / (roots + root) + (x - origin - curved) / roots

    def _bends(self) -> tuple[Tensor, Tensor]:
        """The corners of the map that r adds, before and after it."""
        knots, slopes = self._anscombe(self.knots), (-self.departures / 2).exp()
        before = torch.cat([knots[..., :1] - 1, knots, knots[..., -1:] + 1], -1)
        slopes = torch.cat([slopes[..., :1], (slopes[..., 1:] + slopes[..., :-1]) / 2, slopes[..., -1:]], -1)
        summed = before.new_ones(slopes.shape[-1], before.shape[-1]).triu(
            1
        )  # some torch refuse cumsum in deterministic mode
        return before, (before.diff() * slopes) @ summed
