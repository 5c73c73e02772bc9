"""An activation with a learned jump, like the one in the entropy's prox.

    a = z · [z > θ]

This is JumpReLU (Rajamanoharan et al., 2024, arXiv:2407.14435). The jump has no derivative, so a triangle K of
half-width σ, the spread of z, stands in for it. Switching a unit on changes the task's loss by about gθ, with g
the task's gradient, and adds the L0 cost p:

    j = (gθ + p) · K(z − θ)        ∂L/∂θ = −Σ j        ∂L/∂z = (g − m / 2) · [z > θ] + j / 2

:class:`TargetPenalty` passes that cost as one gradient, p / (the mean active value), on all of a row's zeros. The
task's part of that gradient averages out over them. A unit that fires at a rate r has the cost p · (1 − floor / r),
the slope of p · (r − floor · ln r), so one that is about to die is rewarded for firing.

m = Σ j·z / Σ a cancels the part of j that would rescale all of z. Without it z shrinks for as long as a decoder can
grow, until the optimizer's steps are too large for it and the count swings.

θ is learned as a multiple of σ. Each batch measures σ as a median over pairs of rows, and σ is the running geometric
mean of these measurements. So neither a few huge rows nor one unusual batch decides it.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..._utils._checks import check_count, to_tensor
from ..._utils._running import RunningModule
from ...measures._magnitudes import as_float, floored
from ._migrations import migrate_entropy_threshold

_START = 2.5  # spreads; from a dense start the units settle into one orthogonal basis, and the others die
_INPUT_FRACTION = 0.5  # of the jump's gradient that reaches z; at 0 the encoder cannot learn which units to open
_FLOOR = 2e-4  # a firing rate; a higher one spends the count on units that do not earn it
_FLOOR_FRACTION = 0.02  # of the mean rate, at most, for layers so wide that all rates are low
_LARGEST_DISCOUNT = 2.0  # in L0 costs: a dead unit is rewarded as much as a busy one is charged
_FORGETTING = 0.01  # of the running means; a unit at the floor fires once in some tens of batches


class EntropyThreshold(RunningModule):
    """The activation z · [z > θ], with a learned θ > 0 for each unit. It gives exact zeros, and shrinks nothing.

    It maps (..., features) to (..., features). Give the output to a :class:`TargetPenalty`, which decides how many
    units are active. In training, θ is a learned multiple of the typical spread of z, and follows that spread. In
    ``eval()`` it is a plain JumpReLU with the thresholds :attr:`threshold`, which you can also assign.

    Args:
        features: The number of units, which is the length of the input's last axis.

    Raises:
        ValueError: If ``features`` is not positive.

    Example:
        >>> gate = te.EntropyThreshold(512)
        >>> z = torch.randn(64, 512)
        >>> torch.equal(gate(z), z * (z > gate.threshold))
        True
        >>> norms = torch.rand(512) + 0.5  # fold a decoder's norms into the encoder and the thresholds
        >>> codes = gate.eval()(z)
        >>> gate.threshold = gate.threshold * norms
        >>> torch.allclose(gate(z * norms), codes * norms)
        True
    """

    unit: Tensor
    spread: Tensor
    batches: Tensor
    rate: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.features = check_count("features", features)
        self.log_threshold = nn.Parameter(torch.zeros(self.features))
        # The unit of θ moves in proportion to the spread. They are equal unless the thresholds were assigned.
        for name in ("unit", "spread", "batches"):
            self.register_buffer(name, torch.zeros(()))
        self.register_load_state_dict_pre_hook(migrate_entropy_threshold)
        self.register_buffer("rate", torch.zeros(self.features))

    @property
    def threshold(self) -> Tensor:
        """A copy of θ, of shape (features,), in the units of the input. Assign a number or a tensor to change θ."""
        return self._threshold().detach()

    @threshold.setter
    def threshold(self, value: Tensor | float) -> None:
        theta = as_float(to_tensor("threshold", value)).to(self.unit.device)
        if theta.shape not in ((), (self.features,)):
            raise ValueError(f"threshold must be a number or have shape ({self.features},), got {tuple(theta.shape)}")
        if theta.is_complex() or not (theta.isfinite() & (theta >= 0)).all():
            raise ValueError("threshold must be real, finite and at least 0 for every unit")
        self.unit.masked_fill_(self.unit == 0, 1)
        least = torch.finfo(torch.float32).tiny ** 0.5  # the backward pass divides by θ
        self.log_threshold.detach().copy_((theta / (_START * self.unit)).clamp_min(least).log())
        self.spread.zero_()  # the inputs may have been rescaled too, and θ must not follow that change a second time

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would take a Parameter for a new parameter of this name, and never call the setter.
        super().__setattr__(name, value.detach() if name == "threshold" and isinstance(value, Tensor) else value)

    def forward(self, z: Tensor) -> Tensor:
        """Set to zero what does not exceed its unit's threshold.

        Args:
            z: The pre-activations, a real tensor of shape (..., features).

        Returns:
            A tensor of the same shape.

        Raises:
            ValueError: If the last axis has another length.
        """
        if z.ndim == 0 or z.shape[-1] != self.features:
            raise ValueError(f"the input must have shape (..., {self.features}), got {tuple(z.shape)}")
        if not z.is_floating_point():
            raise TypeError(f"the input must be real and floating, got {z.dtype}")
        if not self.training or z.numel() == 0:
            return z.masked_fill(z <= self.threshold, 0)
        rows = as_float(z).reshape(-1, self.features)
        self._follow(_spread(rows.detach()))
        threshold = self._threshold()
        margin = rows.detach() - threshold.detach()
        active = margin.sign().clamp_min_(0)
        codes = _Jump.apply(rows, threshold, margin, active, floored(self.spread), self.rate.clone())
        self.rate.lerp_(active.mean(0).to(self.rate.dtype).nan_to_num_(0), _FORGETTING)
        return codes.view(z.shape).to(z.dtype)

    def extra_repr(self) -> str:
        return str(self.features)

    def _follow(self, measured: Tensor) -> None:
        """Move the spread, and the unit with it, toward a batch's. A spread of 0, NaN or inf is passed over."""
        measured = measured.nan_to_num(0, 0, 0).to(self.spread.dtype)
        self.batches += measured.sign()
        self.spread.addcmul_(self.spread.logical_not(), measured)
        self.unit.addcmul_(self.unit.logical_not(), measured)
        weight = self.batches.reciprocal().clamp(_FORGETTING, 1)
        ratio = torch.where(measured > 0, measured / self.spread, 1) ** weight
        self.spread *= ratio
        self.unit *= ratio

    def _threshold(self) -> Tensor:
        return as_float(self.log_threshold).exp() * (_START * self.unit)


def _spread(rows: Tensor) -> Tensor:
    """The typical standard deviation of a unit, from the median distance between rows half a batch apart.

    Differences remove each unit's mean. Equal rows, such as padding, are left out. A single row is compared with 0.
    """
    half = rows.shape[0] // 2
    differences = rows[:half] - rows[-half:] if half else rows * 2**0.5
    distances = torch.linalg.vector_norm(differences, dim=1).nan_to_num(0, 0).sort(descending=True).values
    middle = distances.count_nonzero() // 2
    return distances.gather(0, middle[None])[0] / (2 * rows.shape[1]) ** 0.5


class _Jump(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, *rest: Tensor) -> Tensor:
        active = rest[2]
        codes = z * active
        ctx.save_for_backward(*rest, codes.sum())
        return codes

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        threshold, margin, active, spread, rate, mass = ctx.saved_tensors
        passed = upstream * active
        counts = active.sum(1, keepdim=True)
        mean_active = torch.where(mass > 0, mass / counts.sum(), 1)
        zeros = (active.shape[1] - counts).clamp_min(1)
        l0_cost = (upstream.sum(1, keepdim=True) - passed.sum(1, keepdim=True)) / zeros
        floor = (_FLOOR_FRACTION * rate.mean()).clamp_max(_FLOOR)
        discount = (floor / floored(rate)).clamp_max(_LARGEST_DISCOUNT)

        # −j, in few passes: the L0 cost is taken off the zeros' gradient, and added to all at its discounted size.
        jump = active + (mean_active * (1 - discount) / floored(threshold) - 1)
        jump.mul_(l0_cost).add_(upstream).mul_(margin.abs().div_(spread).clamp_max_(1).sub_(1)).mul_(threshold / spread)
        to_threshold = jump.sum(0)
        along_z = torch.dot(jump.flatten(), margin.flatten()) + torch.dot(to_threshold, threshold.to(jump.dtype))
        passed.add_(jump, alpha=-_INPUT_FRACTION)
        passed.addcmul_(active, torch.where(mass > 0, along_z / mass, 0), value=_INPUT_FRACTION)
        # A unit with no input near its threshold has no other gradient.
        revival = (floor - rate).clamp_min_(0) * (_LARGEST_DISCOUNT * l0_cost.sum().abs() * mean_active / spread)
        return passed, to_threshold + revival, None, None, None, None
