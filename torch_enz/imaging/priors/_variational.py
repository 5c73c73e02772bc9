"""Minimise ½‖x − y‖² + λ·Σ h(√(|Dx|² + ε) / C) as reweighted total variation.

The weights are the slopes of h at the present x. Each weighted problem takes a few steps of accelerated ascent on its
dual (Beck and Teboulle, IEEE Trans. Image Processing, 2009), which carries over to the next.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...measures._magnitudes import floored
from ...operators._finite_difference import FiniteDifference
from ...penalties._separable import SeparablePenalty

_STEP = 1 / 8  # 1 / ‖D‖², also with the diagonals at their weight of 1 / √2
_STEPS_PER_WEIGHTING = 4
_STEPS_PER_CHECK = 40
_SETTLED = 1e-3  # the root mean square change between two checks, in σ


class Settings(NamedTuple):
    """One of each for each image, (B, 1, 1, 1)."""

    strength: Tensor  # λ / C
    scale: Tensor  # C
    root_eps: Tensor
    pooling: Tensor  # how far a pixel's weight follows the mean of its 3 × 3 neighbours, from 0 to 1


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

    def __call__(self, noisy: Tensor, settings: Settings, steps: list[int]) -> Tensor:
        """(B, C, H, W) -> (B, C, H, W), in at most each image's ``steps``. The channels share their edges."""
        result, noisy = torch.empty_like(noisy), noisy.contiguous()
        state, checked = self.start(noisy), noisy
        going, done = list(range(len(noisy))), 0
        while going:
            stop = min(*(steps[i] for i in going), (done // _STEPS_PER_CHECK + 1) * _STEPS_PER_CHECK)
            state, done = self.advance(noisy, settings, state, range(done, stop)), stop
            ended = [steps[i] == done for i in going]
            if done % _STEPS_PER_CHECK == 0 and not all(ended):
                changes, checked = (state.image - checked).square().mean((1, 2, 3)).tolist(), state.image
                ended = [end or not change > _SETTLED**2 for end, change in zip(ended, changes)]
            if any(ended):
                result[going] = self.result(noisy, state)
                stay = [place for place, end in enumerate(ended) if not end]
                going, noisy, checked = [going[place] for place in stay], noisy[stay], checked[stay]
                state, settings = Ascent(*(t[stay] for t in state)), Settings(*(t[stay] for t in settings))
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
        difference, (image, dual, ahead, smoothing) = self._difference, state
        sizes = noisy.new_tensor([_STEP, _STEP, _STEP / 2, _STEP / 2][: 4 if self.diagonals else 2]).view(-1, 1, 1)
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
        around = pad(squares, (1, 1, 1, 1), "circular" if self.boundary == "periodic" else "replicate")
        around = (around[..., :-2, :] + around[..., 1:-1, :]).add_(around[..., 2:, :])
        squares.lerp_((around[..., :-2] + around[..., 1:-1]).add_(around[..., 2:]).div_(9), settings.pooling)
        sizes = squares.addcmul_(settings.root_eps, settings.root_eps).sqrt_().div_(settings.scale)
        return self.penalty.cost_slope(sizes).mul_(settings.strength)
