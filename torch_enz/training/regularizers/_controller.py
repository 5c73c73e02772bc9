"""A proportional-integral (PI) controller that steers a penalty's strength λ until a count meets its goal.

    error = clip(ln(count / goal) / band, −1, 1)
    integral ← integral + K_I · error · (steps since the last update) / (steps in the run)
    λ = unit · sinh(integral + K_P · error)

This is the PI Lagrangian of Stooke, Achiam and Abbeel (ICML 2020, arXiv:2007.03964). The hyperbolic sine makes the
scale logarithmic on both sides of zero, so the same gains serve strengths of any size. The unit is a small fraction
of the task's own gradient, so the units of the data and of the loss cancel.
"""

import torch
from torch import Tensor

from .._running import RunningModule

_BAND = 0.1  # a count that is further off, on a log scale, moves λ no faster: the model is already moving all it can
_INTEGRAL_GAIN = 30.0  # λ can change by a factor of e in a thirtieth of the run; faster, and it overshoots
_UNIT = 2e-3  # of the task's gradient: a weaker penalty has no effect, so the scale can cross zero there
_FIRST_INTEGRAL = 3.5  # λ starts at 3% of the task's gradient; a stronger start would stay in Adam's second moments
_LARGEST_INTEGRAL = 20.0  # keeps λ finite where the goal cannot be reached


class CountController(RunningModule):
    """Its state stays on the device, and no method synchronises with the host."""

    unit: Tensor
    integral: Tensor
    strength: Tensor

    def __init__(self, steps: int, proportional_gain: float, *, signed: bool) -> None:
        """K_P depends on how the count lags behind λ. With ``signed``, λ may turn negative to raise the count."""
        super().__init__()
        self.steps, self.proportional_gain, self.signed = steps, proportional_gain, signed
        for name, value in (("unit", 0.0), ("integral", _FIRST_INTEGRAL), ("strength", 0.0)):
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))

    def calibrate(self, gradient_scale: Tensor) -> None:
        """Take the unit from the first positive and finite size of the task's gradient. Until then λ is 0."""
        self.unit.copy_(torch.where(self.unit > 0, self.unit, _UNIT * gradient_scale.nan_to_num(0, 0, 0)))

    def update(self, count: Tensor, goal: Tensor | float, elapsed: int = 1) -> None:
        """Apply the rule, ``elapsed`` steps after the last time. A count of NaN changes nothing."""
        usable = count.isfinite() & (self.unit > 0)
        error = torch.where(usable, (count / goal).log() / _BAND, 0).clamp(-1, 1)
        self.integral.add_(error, alpha=_INTEGRAL_GAIN * elapsed / self.steps)
        least = -_LARGEST_INTEGRAL if self.signed else 0
        self.integral.clamp_(least, _LARGEST_INTEGRAL)
        strength = self.unit * (self.integral + self.proportional_gain * error).clamp_min(least).sinh()
        self.strength.copy_(torch.where(usable, strength, self.strength))


def falling_goal(first: Tensor | float, last: float, progress: float) -> Tensor | float:
    """Move from ``first`` to ``last`` on a logarithmic scale as ``progress`` goes from 0 to 1."""
    return last * (first / last) ** max(1 - progress, 0)
