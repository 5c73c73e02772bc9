"""An activation with a learned jump, like the one in the entropy's prox.

    a = z · [z > θ]

This is JumpReLU (Rajamanoharan et al., 2024, arXiv:2407.14435). The jump has no derivative, so a triangle K of
half-width σ, the spread of z, stands in for it. Switching a unit on changes the task's loss by about gθ, with g
the task's gradient, and costs a price p:

    j = (gθ + p) · K(z − θ)        ∂L/∂θ = −Σ j        ∂L/∂z = g · [z > θ] + j / 2

:class:`TargetPenalty` states the price as one gradient, p / (the mean active value), on all of a row's zeros. The
task's share of that gradient averages out over them. A unit that fires at a rate r pays p · (1 − floor / r), the
slope of p · (r − floor · ln r), so one that is about to die is paid to fire.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_count
from ...measures._magnitudes import as_float, floored
from .._running import RunningModule, blend

_START = 2.5  # spreads; from a dense start the units settle into one orthogonal basis, and the others die
_INPUT_SHARE = 0.5  # of the jump's gradient that reaches z; at 0 the encoder cannot learn which units to open
_FLOOR = 2e-4  # a firing rate; a higher one spends the count on units that do not earn it
_FLOOR_SHARE = 0.02  # of the mean rate, at most, for layers so wide that all rates are low
_MOST_RELIEF = 2.0  # in prices: a dead unit is paid as much as a busy one pays
_FORGETTING = 0.02
_RATE_FORGETTING = 0.01  # slower, since a unit at the floor fires once in some tens of batches
_SAMPLE_ROWS = 16  # enough for a running mean over all units


class EntropyThreshold(RunningModule):
    """z · [z > θ], with a learned θ > 0 for each unit: exact zeros, and no shrinkage of what passes.

    (..., features) -> (..., features). The first batch in training sets the scale of θ. Give the output to a
    :class:`TargetPenalty`, which decides how many units are active. In ``eval()`` it is a plain JumpReLU with
    the thresholds :attr:`threshold`.

    Example:
        >>> gate = te.EntropyThreshold(512)
        >>> z = torch.randn(64, 512)
        >>> torch.equal(gate(z), z * (z > gate.threshold))
        True
    """

    unit: Tensor
    spread: Tensor
    level: Tensor
    rate: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.features = check_count("features", features)
        self.log_threshold = nn.Parameter(torch.zeros(self.features))
        for name in ("unit", "spread", "level"):  # the first spread of z, its running one, the mean active value
            self.register_buffer(name, torch.zeros(()))
        self.register_buffer("rate", torch.zeros(self.features))

    @property
    def threshold(self) -> Tensor:
        """θ, of shape (features,), in the units of the input."""
        return self._threshold().detach()

    def forward(self, z: Tensor) -> Tensor:
        if z.ndim == 0 or z.shape[-1] != self.features:
            raise ValueError(f"the input must have shape (..., {self.features}), got {tuple(z.shape)}")
        if not z.is_floating_point():
            raise TypeError(f"the input must be real and floating, got {z.dtype}")
        if not self.training or z.numel() == 0:
            return z.masked_fill(z <= self.threshold, 0)
        rows = as_float(z).reshape(-1, self.features)
        sample = rows.detach()[:: max(rows.shape[0] // _SAMPLE_ROWS, 1)]
        blend(self.spread, _spread(sample), _FORGETTING)
        self.unit.addcmul_(self.unit.logical_not(), self.spread)
        threshold = self._threshold()
        gap = rows.detach() - threshold.detach()
        active = gap.sign().clamp_min_(0)
        codes = _Jump.apply(rows, threshold, gap, active, floored(self.spread), self.level.clone(), self.rate.clone())
        rate = active.mean(0).float()
        blend(self.level, codes.detach().mean() / rate.mean(), _FORGETTING)
        self.rate.lerp_(rate.nan_to_num_(0), _RATE_FORGETTING)
        return codes.view(z.shape).to(z.dtype)

    def extra_repr(self) -> str:
        return str(self.features)

    def _threshold(self) -> Tensor:
        return as_float(self.log_threshold).exp() * (_START * self.unit)


def _spread(rows: Tensor) -> Tensor:
    """The units' root mean variance, from the differences of neighbouring rows."""
    differences = rows if rows.shape[0] == 1 else rows.diff(dim=0)
    return torch.linalg.vector_norm(differences) / (min(rows.shape[0], 2) * differences.numel()) ** 0.5


class _Jump(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, *rest: Tensor) -> Tensor:
        ctx.save_for_backward(*rest)
        return z * rest[2]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        threshold, gap, active, spread, level, rate = ctx.saved_tensors
        passed = upstream * active
        zeros = (active.shape[1] - active.sum(1, keepdim=True)).clamp_min(1)
        toll = (upstream.sum(1, keepdim=True) - passed.sum(1, keepdim=True)) / zeros
        floor = (_FLOOR_SHARE * rate.mean()).clamp_max(_FLOOR)
        relief = (floor / floored(rate)).clamp_max(_MOST_RELIEF)

        # j / θ but for a constant factor, in few passes: the toll comes off the zeros, and the price goes on all.
        jump = active + (level * (1 - relief) / floored(threshold) - 1)
        jump = jump.mul_(toll).add_(upstream).mul_(gap.abs().div_(spread).clamp_max_(1).sub_(1))
        factor = threshold / spread
        # A unit with no input near its threshold has no other gradient.
        revival = (floor - rate).clamp_min_(0) * (_MOST_RELIEF * toll.sum().abs() * level / spread)
        to_threshold = revival.addcmul(jump.sum(0), factor)
        return passed.addcmul_(jump, factor, value=-_INPUT_SHARE), to_threshold, None, None, None, None, None
