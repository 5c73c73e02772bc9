"""The controller that steers a penalty's strength λ until a count meets its goal.

    gap = ln(count / goal)
    integral ← integral + K_I · clip(gap / band, −1, 1) · (steps since the last update) / (steps in the run)
    λ = unit · sinh(integral)

The hyperbolic sine makes the scale logarithmic on both sides of zero, so the same gains serve strengths of any size.
The unit is a small fraction of the task's own gradient, so the units of the data and of the loss cancel.

Learned thresholds lag a little behind λ, and get a proportional term: K_P · clip(gap / band, −1, 1) inside the sinh.
Where the whole model must move, that still swings, and takes a fifth of the run to stop a collapse. Then

    damping = (gap + K_D · change) / (band + jitter)
    λ = unit · (sinh(integral + damping) + K_A · (gap + band · damping))

which is the PID Lagrangian of Stooke, Achiam and Abbeel (ICML 2020, arXiv:2007.03964). The change is the gap less its
mean over the last few steps. The jitter is the change's mean size: without it, the noise of a small batch would turn
into kicks that spoil the model. The last term is that of an augmented Lagrangian, and acts where λ is near zero.

Under a bound, λ is 0 for as long as the count is on the allowed side of the goal.
"""

import torch
from torch import Tensor

from ..._utils._running import RunningModule, blend

_BAND = 0.1  # a count that is further off, on a log scale, moves the integral no faster: the model does all it can
_INTEGRAL_GAIN = 30.0  # λ can change by a factor of e in a thirtieth of the run; faster, and it overshoots
_UNIT = 2e-3  # of the task's gradient: a weaker penalty has no effect, so the scale can cross zero there
_AUGMENTATION = 1 / _UNIT  # K_A
_FIRST_INTEGRAL = 3.5  # λ starts at 3% of the task's gradient; a stronger start would stay in Adam's second moments
_LARGEST_INTEGRAL = 20.0  # keeps λ finite where the goal cannot be reached
_PROPORTIONAL_GAIN = 0.5  # K_P; without it many units of an autoencoder die, and with more its thresholds chatter
_DERIVATIVE_GAIN = 2.0  # K_D; with the next rate it looks five steps ahead, which offsets the optimizer's momentum
_CHANGE_RATE = 0.3  # of the gap's running mean
_JITTER_RATE = 0.1
_LARGEST_DAMPING = 10.0


class CountController(RunningModule):
    """Its state stays on the device, and no method synchronises with the host."""

    unit: Tensor
    integral: Tensor
    strength: Tensor

    def __init__(self, steps: int, *, signed: bool) -> None:
        """With ``signed``, λ may turn negative to raise the count."""
        super().__init__()
        self.steps = steps
        self.signed = signed
        for name, value in (("unit", 0.0), ("integral", _FIRST_INTEGRAL), ("strength", 0.0)):
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))

    def start_upwards(self, condition: Tensor) -> None:
        """Where ``condition`` holds and λ has not started yet, let it start negative."""
        self.integral.copy_(torch.where(condition & (self.unit == 0), -_FIRST_INTEGRAL, self.integral))

    def calibrate(self, gradient_scale: Tensor) -> None:
        """Take the unit from the first positive and finite size of the task's gradient. Until then λ is 0."""
        self.unit.copy_(torch.where(self.unit > 0, self.unit, _UNIT * gradient_scale.nan_to_num(0, 0, 0)))

    def update(
        self,
        count: Tensor,
        goal: Tensor | float,
        elapsed: int = 1,
        *,
        proportional: bool = False,
        damping: Tensor | None = None,
        bound: str | None = None,
    ) -> None:
        """Apply the rule, ``elapsed`` steps after the last time. A count of NaN changes nothing."""
        usable = count.isfinite() & (self.unit > 0)
        gap = torch.where(usable, (count / goal).log(), 0)
        least = -_LARGEST_INTEGRAL if self.signed and bound != "upper" else 0
        most = 0 if bound == "lower" else _LARGEST_INTEGRAL
        error = (gap / _BAND).clamp(-1, 1)
        self.integral.add_(error, alpha=_INTEGRAL_GAIN * elapsed / self.steps).clamp_(least, most)
        if damping is None:
            strength = (self.integral + _PROPORTIONAL_GAIN * proportional * error).clamp(least, most).sinh()
        else:
            strength = (self.integral + damping).clamp(least, most).sinh() + _AUGMENTATION * (gap + _BAND * damping)
        if bound is not None:
            side = -1 if bound == "lower" else 1
            strength = torch.where((side * gap > 0) & (side * strength > 0), strength, 0)
        self.strength.copy_(torch.where(usable, self.unit * strength, self.strength))


class Damper(RunningModule):
    """The proportional and the derivative term. A buffer of 0 has seen nothing yet."""

    mean_ratio: Tensor
    jitter: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("mean_ratio", "jitter"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float32))

    def update(self, ratio: Tensor) -> Tensor:
        """The damping after a step whose count was ``ratio`` times the goal. A ratio of NaN changes nothing."""
        blend(self.mean_ratio, ratio, _CHANGE_RATE)
        change = (ratio / self.mean_ratio).log()
        blend(self.jitter, change.abs(), _JITTER_RATE)
        damping = (ratio.log() + _DERIVATIVE_GAIN * change) / (_BAND + self.jitter)
        return damping.clamp(-_LARGEST_DAMPING, _LARGEST_DAMPING)


def moving_goal(first: Tensor | float, last: float, progress: float) -> Tensor | float:
    """Move from ``first`` to ``last`` on a logarithmic scale as ``progress`` goes from 0 to 1."""
    return last * (first / last) ** max(1 - progress, 0)
