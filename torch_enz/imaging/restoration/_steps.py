"""Each prior as the denoiser of one round.

It takes (B, C, H, W) in principal colours, the levels (B, C, 1, 1), and the number of the round.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from .._wiener import wiener
from ..priors._nonlocal import Nonlocal, Round
from ..priors._variational import Ascent, Settings, Variational

_WIENER_BLOCK = 8
_ASCENT = range(2, 6)  # steps in a round; their numbers set the momentum
_GROUPS = Nonlocal(size=7, stride=5, rounds=1)
_SHRINKAGE = Round(feedback=1.0, noise=1.0, threshold=0.35, scale=3.0, taper=4.0)


class Shape(NamedTuple):
    """The :class:`Settings` at level 1."""

    strength: float
    scale: float
    root_eps: float
    pooling: float


class GradientStep:
    """A few steps of the gradient method, which carry over from round to round.

    Each direction has its own weight, so that smoothing follows the edges. From round ``filtered`` on, the result
    guides a Wiener filter, which gives back texture.
    """

    def __init__(self, shape: Shape, filtered: float) -> None:
        self.solver = Variational(UnnormalizedEntropyPenalty(1.0), isotropic=False)
        self.shape, self.filtered = shape, filtered
        self.state: Ascent | None = None

    def __call__(self, noisy: Tensor, levels: Tensor, index: int) -> Tensor:
        planes, shape = noisy.flatten(0, 1)[:, None], self.shape
        level = levels.reshape(-1, 1, 1, 1)
        settings = Settings(
            level * shape.strength, level * shape.scale, level * shape.root_eps, level * 0 + shape.pooling
        )
        state = self.solver.start(planes) if self.state is None else self.solver.resume(planes, self.state)
        self.state = self.solver.advance(planes, settings, state, _ASCENT)
        result = self.solver.result(planes, self.state)
        if index >= self.filtered and min(planes.shape[2:]) > _WIENER_BLOCK:
            down, across = 3 * index % 4, 7 * index // 4 % 4  # a new grid for each round
            planes, result = (pad(t, (across, 0, down, 0), "reflect") for t in (planes, result))
            result = wiener(planes, result, level.expand(-1, -1, _WIENER_BLOCK, _WIENER_BLOCK))[..., down:, across:]
        return result.reshape(noisy.shape)


class NonlocalStep:
    """One round of the nonlocal method, on groups found in the last round's result."""

    def __init__(self, start: Tensor) -> None:
        self.image = start

    def __call__(self, noisy: Tensor, levels: Tensor, index: int) -> Tensor:
        self.image = levels * _GROUPS.one_round(self.image / levels, noisy / levels, _SHRINKAGE, _GROUPS.stride, index)
        return self.image
