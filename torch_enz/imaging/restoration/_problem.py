"""A restoration problem, in units in which A and the image's contrast are both about 1, with a smooth first guess."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...measures._magnitudes import floored, norm
from ...operators._adjoint_check import dot_product_test
from ...operators._base import seeded_normal
from ...operators._finite_difference import FiniteDifference
from .._statistics import principal_axes, weighted_mean
from ._data_step import DataStep, coarse_to_fine
from ._measurements import Measurements

GUESS_SMOOTHING = 0.2  # α of the smooth prior
_BLOCK = 4  # pixels over which contrast is measured: detail that every usual A passes
_BY_NOISE = 1.2  # the most that y's negative values may be, in units of σ, if the image is to count as nonnegative
_ROUNDING = 1e-6  # the relative error of single precision


def per_image(values: Tensor) -> Tensor:
    """(B, 1) -> (B, 1, 1, 1)."""
    return values[..., None, None]


@dataclass(frozen=True)
class Problem:
    """y = Ax + noise on the ``active`` rows. The caller's image is ``offset + x · y_unit / gain``."""

    measurements: Measurements
    gain: Tensor  # (B, 1): A's typical singular value
    y_unit: Tensor  # (B, 1)
    offset: Tensor  # (B, C, 1, 1)
    y: Tensor  # (B, M)
    active: Tensor  # (B, M)
    clipped: Tensor  # (B, M): rows that are not active because the sensor saturated
    guess: Tensor  # (B, C, H, W)
    colours: Tensor  # (B, C, C): the principal ones, in rows
    contrasts: Tensor  # (B, C): theirs, with 1 for the first

    @cached_property
    def data_step(self) -> DataStep:
        return DataStep.of(lambda x: self.adjoint(self.forward(x)), self.guess)

    @cached_property
    def back(self) -> Tensor:
        return self.adjoint(self.y)

    @cached_property
    def sums_pixels(self) -> Tensor:
        """Whether every measurement rises with the image's brightness, as in a blur or a projection. (B, 1)."""
        return ((self.forward(torch.ones_like(self.guess)) > _ROUNDING) | ~self.active).all(1, keepdim=True)

    @cached_property
    def black(self) -> Tensor:
        """The x of a pixel that is 0 in the caller's image, (B, C, 1, 1)."""
        return (-self.offset * per_image(self.gain / self.y_unit)).float()

    @cached_property
    def _depth_below_zero(self) -> Tensor:
        y = self.measurements.values / self.y_unit
        return weighted_mean(y.square(), y < 0).nan_to_num(0).sqrt()

    @cached_property
    def _row_weights(self) -> Tensor:
        return self.active / self.gain

    def forward(self, x: Tensor) -> Tensor:
        """On all rows, active or not."""
        return (self.measurements.forward(x.to(self.gain.dtype)) / self.gain).float()

    def adjoint(self, y: Tensor) -> Tensor:
        return self.measurements.adjoint(y * self._row_weights).float()

    def residual(self, x: Tensor) -> Tensor:
        return self.y - self.forward(x)

    def mean(self, rows: Tensor) -> Tensor:
        return weighted_mean(rows, self.active)

    def misfit(self, x: Tensor) -> Tensor:
        """The root mean square of the residual, (B, 1)."""
        return self.mean(self.residual(x).square()).sqrt()

    def is_light(self, sigma: Tensor) -> Tensor:
        """Whether y sums pixels, and is negative by no more than its noise. Then no pixel is negative. (B, 1)."""
        return self.sums_pixels & (self._depth_below_zero <= _BY_NOISE * sigma)

    def without(self, rows: Tensor) -> "Problem":
        return replace(self, active=self.active & ~rows)

    def image(self, x: Tensor) -> Tensor:
        return self.offset + x * per_image(self.y_unit / self.gain)


def pose(measurements: Measurements) -> Problem:
    gain, active, like = _probe(measurements)
    # Each channel's constant is taken out first, so that it costs no precision.
    y = measurements.values * active
    size = norm(y)
    size = size.where(size > 0, 1)
    identity = torch.eye(like.shape[1], dtype=y.dtype, device=y.device)
    constants = identity[:, None, :, None, None].expand(-1, *like.shape).contiguous()
    responses = (measurements.forward(constants) / gain).transpose(0, 1)
    gram = responses @ responses.mT + _ROUNDING * like[0, 0].numel() * identity
    means = torch.linalg.solve_ex(gram, responses @ (y / size)[..., None]).result
    y = (y / size - (means.mT @ responses)[:, 0]).float()
    offset = means[..., None] * per_image(size / gain)

    rough = Problem(
        measurements, gain, size, offset, y, active, torch.zeros_like(active), like.float(), identity, identity
    )
    guess = coarse_to_fine(rough.data_step, rough.back, GUESS_SMOOTHING)
    colours, contrasts = _principal_colours(guess)
    unit = contrasts[:, :1].clamp_min(_ROUNDING * y.shape[1] ** -0.5)
    scaled = {"y": y / unit, "guess": guess / per_image(unit), "contrasts": contrasts / unit}
    return replace(rough, y_unit=size * unit, colours=colours, **scaled)


def _probe(measurements: Measurements) -> tuple[Tensor, Tensor, Tensor]:
    """A's typical singular value, its rows that are not zero, and an image. It also tests the adjoint."""
    y = measurements.values
    noise = seeded_normal(y.shape[1:], y).expand_as(y)
    back = measurements.adjoint(noise)
    size = norm(back.flatten(1))
    if not size.all():
        raise ValueError("A must measure something in every image, and is zero or wholly masked")
    direction = back / per_image(size)
    probe = seeded_normal(back.shape[1:], back, seed=1).expand_as(back).contiguous()
    first = measurements.forward(direction)
    second = measurements.forward(probe)
    gain = norm(first)
    maps = (lambda x: measurements.forward(x) / gain, lambda rows: measurements.adjoint(rows / gain))
    # In the pairs (Aᵀy, y) and (x, Ax), the small scattered errors of an interpolated back-projection cancel.
    for x, rows in ((direction, noise), (probe, second / gain)):
        dot_product_test(*maps, x[None], rows[None])
    return gain, (first != 0) | (second != 0), direction


def _principal_colours(image: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the differences between blocks, and the mean size of these in each."""
    steps = FiniteDifference("neumann")(avg_pool2d(image, max(min(_BLOCK, min(image.shape[2:]) // 4), 1))).flatten(2)
    steps = steps / (size := floored(norm(steps.flatten(1)))[..., None])
    colours = principal_axes(steps)
    turned = colours @ steps
    return colours, (turned.abs().mean(-1) * turned.square().mean(-1).sqrt()).sqrt() * size[..., 0]
