"""Minimise ½‖x − y‖² + λ·Σ h(√(|Dx|² + ε) / C) as reweighted total variation. The noise has σ = 1 here.

The weights are the slopes of h at the present x. Each weighted problem takes a few steps of accelerated ascent on its
dual (Beck and Teboulle, IEEE Trans. Image Processing, 2009), which carries over to the next. λ, C and ε follow from how
much texture stands above the noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils._chunks import per_chunk
from ..._utils._numerics import table_like
from ...measures._magnitudes import floored
from ...operators._finite_difference import FiniteDifference
from ...penalties._classic import L1Penalty, LogSumPenalty
from ...penalties._separable import SeparablePenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from .._statistics import quantile, sample

_STEP = 1 / 8  # 1 / ‖D‖², also with the diagonals at their weight of 1 / √2
_STEPS_PER_WEIGHTING = 4
_STEPS_PER_CHECK = 40
_SETTLED = 1e-3  # the root mean square change between two checks, in σ
_USUAL_STEPS = 28  # with a λ of our choice, for which the strengths below are fitted
_MOST_STEPS = 3000
_BLOCK = 8  # pixels along a side, over which texture is measured


class Settings(NamedTuple):
    """One of each for each image, (B, 1, 1, 1)."""

    strength: Tensor  # λ / C
    scale: Tensor  # C
    root_eps: Tensor


class Ascent(NamedTuple):
    image: Tensor
    dual: Tensor  # that of a diagonal is stored times its weight, so that D and its adjoint need none
    ahead: Tensor
    smoothing: Tensor  # the dual of √ε, which acts as one more difference


@dataclass(frozen=True)
class Variational:
    penalty: SeparablePenalty  # gives h; its own C is not used
    boundary: str = "neumann"
    isotropic: bool = True
    diagonals: bool = True
    pooled: bool = False  # whether a pixel's weight follows the differences of its 3 × 3 neighbours, and not its own

    def __call__(self, noisy: Tensor, settings: Settings, steps: int) -> Tensor:
        """Denoise (B, C, H, W), in ``steps`` or until each image has settled. The channels share their edges."""
        result = noisy = noisy.contiguous()
        state = self.start(noisy)
        going = torch.ones_like(settings.strength, dtype=torch.bool)
        for done in range(0, steps, _STEPS_PER_CHECK):
            if done and not going.any():
                break
            before = state.image
            state = self.advance(noisy, settings, state, range(done, min(done + _STEPS_PER_CHECK, steps)))
            result = self.result(noisy, state).where(going, result)
            going = going & ((state.image - before).square().mean((1, 2, 3), keepdim=True) > _SETTLED**2)
        return result

    def start(self, noisy: Tensor) -> Ascent:
        dual = torch.zeros_like(self._difference(noisy))
        return Ascent(noisy, dual, dual, noisy.new_zeros(len(noisy), 1, 1, 1))

    def resume(self, noisy: Tensor, state: Ascent) -> Ascent:
        """For another image close to the last."""
        return state._replace(image=self.result(noisy, state), ahead=state.dual.clone())

    def result(self, noisy: Tensor, state: Ascent) -> Tensor:
        return noisy - self._difference.adjoint(state.dual)

    def advance(self, noisy: Tensor, settings: Settings, state: Ascent, steps: range) -> Ascent:
        """Some steps; their numbers set the momentum. ``state`` is used up."""
        difference = self._difference
        (image, dual, ahead, smoothing) = state
        sizes = table_like((_STEP, _STEP, _STEP / 2, _STEP / 2), noisy)[: 4 if self.diagonals else 2].view(-1, 1, 1)
        for step in steps:
            differences = difference(image)
            if (step - steps.start) % _STEPS_PER_WEIGHTING == 0:
                radius = self._radius(self._squares(differences, 0.5), settings)
            new = torch.addcmul(ahead, differences, sizes, out=differences)
            smoothing = smoothing.add(settings.root_eps, alpha=_STEP)
            squares = self._squares(new, 2.0).addcmul_(smoothing, smoothing)
            inside = floored(squares, squares).rsqrt_().mul_(radius).clamp_max_(1)
            new.mul_(inside.unsqueeze(1))
            smoothing = inside.mul_(smoothing)
            dual, ahead = new, dual.lerp_(new, 1 + step / (step + 3))
            image = noisy - difference.adjoint(ahead)
        return Ascent(image, dual, ahead, smoothing)

    @property
    def _difference(self) -> FiniteDifference:
        return FiniteDifference(self.boundary, diagonals=self.diagonals)

    def _squares(self, differences: Tensor, diagonal_weight: float) -> Tensor:
        """Squares of (B, C, D, H, W), summed over the channels and, if isotropic, the directions."""
        batch, _, directions, *shape = differences.shape
        squares = differences.new_zeros(batch, 1 if self.isotropic else directions, *shape)
        sums = squares.unbind(1)
        for channel in differences.unbind(1):
            for direction, plane in enumerate(channel.unbind(1)):
                sums[direction % len(sums)].addcmul_(plane, plane, value=diagonal_weight if direction > 1 else 1)
        return squares

    def _radius(self, squares: Tensor, settings: Settings) -> Tensor:
        if self.pooled:
            around = pad(squares, (1, 1, 1, 1), "replicate")
            around = (around[..., :-2, :] + around[..., 1:-1, :]).add_(around[..., 2:, :])
            squares = (around[..., :-2] + around[..., 1:-1]).add_(around[..., 2:]).div_(9)
        sizes = squares.addcmul_(settings.root_eps, settings.root_eps).sqrt_().div_(settings.scale)
        return self.penalty.cost_slope(sizes).mul_(settings.strength)


class Rule(NamedTuple):
    """A setting as a function of the amount of texture t: ``plain`` · exp(``rate`` · t)."""

    plain: float
    rate: float

    def at(self, texture: Tensor) -> Tensor:
        return self.plain * torch.exp(self.rate * texture)


# `benchmarks/refit.py gradient` refits these. A strength is λ / C.
ENTROPY_STRENGTH = Rule(0.232, -0.75)
ENTROPY_SCALE = Rule(17.0, 1.2)
LOGSUM_STRENGTH = Rule(1.0, -0.75)
LOGSUM_SCALE = Rule(2.3, 1.2)
TV_STRENGTH = Rule(1.185, -1.0)
ROOT_EPS = Rule(0.1, 1.4)


class GradientOptions(NamedTuple):
    """The caller's choices; ``None`` leaves one to us."""

    lam: float | None = None
    scale: float | None = None
    eps: float | None = None
    boundary: str = "neumann"
    isotropic: bool = True
    diagonals: bool | None = None
    max_iter: int | None = None


def gradient_denoiser(method: str, image: Tensor, unit: Tensor, options: GradientOptions) -> Callable[[Tensor], Tensor]:
    """For parts of a (B, C, H, W) ``image``. The options are in the caller's units, of which 1 here is ``unit``, (B,).

    With a λ from the caller the channels share one norm. Otherwise each gets the settings that suit it.
    """
    together = 1 if options.lam is None else image.shape[1]
    unit = unit.repeat_interleave(image.shape[1] // together).view(-1, 1, 1, 1)
    solver, settings, steps = _choose(method, image.reshape(-1, together, *image.shape[2:]), unit, options)

    def solve(part: Tensor) -> Tensor:
        planes = part.reshape(-1, together, *part.shape[2:])
        count = per_chunk(part, 8 * planes[0].numel())
        chunks = (slice(start, start + count) for start in range(0, len(planes), count))
        return torch.cat([solver(planes[c], Settings(*(t[c] for t in settings)), steps) for c in chunks]).view_as(part)

    return solve


def _choose(method: str, image: Tensor, unit: Tensor, options: GradientOptions) -> tuple[Variational, Settings, int]:
    texture = _amount_of_texture(image)
    diagonals = method != "tv" if options.diagonals is None else options.diagonals
    penalty: SeparablePenalty
    if method == "tv":
        penalty = L1Penalty()
        scale = torch.ones_like(texture)
        root_eps = torch.zeros_like(texture)
        strength = TV_STRENGTH.at(texture) * (0.7 if diagonals else 1)
    else:
        entropy = method == "gradient"
        penalty = (UnnormalizedEntropyPenalty if entropy else LogSumPenalty)(1.0)
        root_eps = ROOT_EPS.at(texture)
        strength = (ENTROPY_STRENGTH if entropy else LOGSUM_STRENGTH).at(texture) * (1 if diagonals else 1.4)
        scale = (ENTROPY_SCALE if entropy else LOGSUM_SCALE).at(texture)
        scale = scale if options.scale is None else options.scale / unit
    if options.lam is not None:
        strength = options.lam / unit if method == "tv" else options.lam / unit / (unit * scale)
    elif not options.isotropic:
        strength = 0.65 * strength  # a sum of directions is larger than their norm
    if options.eps is not None:
        root_eps = math.sqrt(options.eps) / unit
    steps = options.max_iter or (_USUAL_STEPS if options.lam is None else _MOST_STEPS)
    settings = Settings(*(t.to(image.dtype) for t in (strength, scale, root_eps)))
    return Variational(penalty, options.boundary, options.isotropic, diagonals), settings, steps


def _amount_of_texture(image: Tensor) -> Tensor:
    """From 0, where most differences of block means are just noise, towards 1 for much texture: (B, 1, 1, 1)."""
    if min(image.shape[2:]) < 2 * _BLOCK:
        return image.new_full((len(image), 1, 1, 1), 0.5)
    means = torch.nn.functional.avg_pool2d(image, _BLOCK)
    steps = torch.cat([sample(means.diff(dim=axis)).flatten(1) for axis in (2, 3)], 1).abs()
    noise = NormalDist(0, math.sqrt(2) / _BLOCK)
    observed = quantile(steps, 0.5, steps < 4 * noise.stdev)  # clear edges are not texture
    detail = (observed / noise.inv_cdf(0.75)).clamp_min(1).log().tanh()
    return detail.nan_to_num(0.8).view(-1, 1, 1, 1)  # an image of nothing but edges counts as very textured
