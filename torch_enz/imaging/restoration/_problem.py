"""A restoration problem in units in which A and the image are both about 1, with what a smooth first guess tells."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...measures._magnitudes import floored, norm
from ...operators._adjoint_check import dot_product_test
from ...operators._base import seeded_normal
from ...operators._finite_difference import FiniteDifference
from .._colours import principal_axes
from .._statistics import weighted_mean
from ._data_step import DataStep, solve
from ._measurements import Measurements

_ADJOINT_TOLERANCE = 0.02  # a back-projection by interpolation is off by a little, and serves
_GUESS_SMOOTHING, _GUESS_STEPS = 0.1, 20
_FAINTEST = 1e-6  # contrast, over the size of y
_BLOCK = 4  # pixels over which contrast is measured: detail that every usual A passes
_DIFFERENCE = FiniteDifference("neumann")


def per_image(values: Tensor) -> Tensor:
    """(B, 1) -> (B, 1, 1, 1)."""
    return values[..., None, None]


@dataclass
class Problem:
    """The image is ``offset + unit · x``. ``y`` is what x must explain, over ``y_unit``."""

    measurements: Measurements
    gain: Tensor  # (B, 1): A's typical singular value
    y_unit: Tensor  # (B, 1)
    offset: Tensor  # (B, C, 1, 1)
    y: Tensor  # (B, M)
    active: Tensor  # (B, M): the rows of A that are not zero
    guess: Tensor  # (B, C, H, W)
    colours: Tensor  # (B, C, C): the principal ones, in rows
    contrasts: Tensor  # (B, C): theirs, with 1 for the first

    def __post_init__(self) -> None:
        self.data_step = DataStep.of(lambda x: self.adjoint(self.forward(x)), self.guess)

    def forward(self, x: Tensor) -> Tensor:
        return (self.measurements.forward(x.to(self.gain.dtype)) / self.gain).float()

    def adjoint(self, y: Tensor) -> Tensor:
        return self.measurements.adjoint(y / self.gain).float()

    def image(self, x: Tensor) -> Tensor:
        return self.offset + x * per_image(self.y_unit / self.gain)

    def mean(self, rows: Tensor) -> Tensor:
        return weighted_mean(rows, self.active)

    def root_mean_square(self, rows: Tensor) -> Tensor:
        return self.mean(rows.square()).sqrt()

    def misfit(self, x: Tensor) -> Tensor:
        return self.root_mean_square(self.y - self.forward(x))


def pose(measurements: Measurements) -> Problem:
    y = measurements.values
    noise = seeded_normal(y.shape[1:], y).expand_as(y)
    back = measurements.adjoint(noise)
    size = norm(back.flatten(1))
    if not size.all():
        raise ValueError("A must measure something, and is zero")
    direction = back / per_image(size)
    image = measurements.forward(direction)
    gain = norm(image)
    active = (image != 0) | (measurements.forward(seeded_normal(back.shape, back, seed=3)) != 0)

    def forward(x: Tensor) -> Tensor:
        return measurements.forward(x) / gain

    def adjoint(rows: Tensor) -> Tensor:
        return measurements.adjoint(rows / gain)

    probe = seeded_normal(back.shape[1:], back, seed=1).expand_as(back).contiguous()
    # In the pairs (Aᵀy, y) and (x, Ax), the small scattered errors of an interpolated back-projection cancel.
    for x, rows in ((direction, noise), (probe, forward(probe))):
        dot_product_test(forward, adjoint, x[None], rows[None], _ADJOINT_TOLERANCE)

    # Each channel's constant is taken out first, so that it costs no precision.
    y_unit = norm(y * active)
    y_unit = y_unit.where(y_unit > 0, 1)
    y, channels = y * active / y_unit, back.shape[1]
    ones = torch.eye(channels, dtype=y.dtype, device=y.device)[:, None, :, None, None].expand(-1, *back.shape)
    responses = forward(ones.contiguous()).permute(1, 0, 2)
    gram = responses @ responses.mT + 1e-6 * back[0, 0].numel() * torch.eye(channels, dtype=y.dtype, device=y.device)
    means = torch.linalg.solve_ex(gram, responses @ y[..., None]).result
    y = y - (means.mT @ responses)[:, 0]
    guess = solve(
        lambda x: adjoint(forward(x)) + _GUESS_SMOOTHING * _DIFFERENCE.adjoint(_DIFFERENCE(x)),
        adjoint(y),
        torch.zeros_like(back),
        _GUESS_STEPS,
        reduction=1e-8,
    )
    colours, contrasts = _principal_colours(guess)
    unit = contrasts[:, :1].clamp_min(_FAINTEST / math.sqrt(y.shape[1]))
    offset = means[..., None] * per_image(y_unit / gain)
    scaled = (t.float() for t in (guess / per_image(unit), colours, contrasts / unit))
    return Problem(measurements, gain, y_unit * unit, offset, (y / unit).float(), active, *scaled)


def _principal_colours(image: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the differences between blocks, and the mean size of these in each."""
    steps = _DIFFERENCE(avg_pool2d(image, max(min(_BLOCK, min(image.shape[2:]) // 4), 1))).flatten(2)
    steps = steps / (size := floored(norm(steps.flatten(1)))[..., None])
    colours = principal_axes(steps)
    turned = colours @ steps
    return colours, (turned.abs().mean(-1) * turned.square().mean(-1).sqrt()).sqrt() * size[..., 0]
