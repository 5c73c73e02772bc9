"""A loss term that holds a stated count.

The term is λ · (c / count − 1), with c the mean effective count: the Lagrangian of the constraint c = count. The
controller of ``_controller.py`` steers λ. Its unit comes from the task's first gradient g, as Σ |g·x|. That sum is
taken as if every vector had the geometric mean of the vectors' sums, so a few huge vectors do not decide it.
"""

import math
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._checks import check_count, check_number
from ...measures._magnitudes import Dim, Dims, as_dims, as_float
from ...measures._renyi import check_order
from ...penalties._normalized import RenyiPenalty
from .._running import RunningModule, blend
from ._controller import CountController, falling_goal
from ._migrations import migrate_target_penalty

_PROPORTIONAL_GAIN = 0.5  # damps the swing that the optimizer's lag causes; more makes a fast model chatter
_RAMP = 0.3  # the fraction of the run in which the goal comes down from the first count; a sudden fall kills units
_PATIENCE = 32  # steps to wait for a usable gradient; GradScaler's first ones overflow
_CLOSING = 0.05  # the fraction of the run that the final count is averaged over
_TOLERANCE = 0.05  # a final count that is further off draws a warning
_ENTROPY_WEIGHT = 0.25  # relative to the L0 cost; more shrinks the values that EntropyThreshold lets pass
_SMALLEST = 1e-3  # of the mean active value; the entropy's slope is cut off there

# What is summed in each step: the counts and the vectors; and for the unit, ln Σ |g·x| over the vectors that have
# a gradient, their number, and the factors that the loss was scaled by.
_SUMS = 5


class TargetPenalty(RunningModule):
    """A loss term that steers its own strength until the mean effective count along ``dim`` is ``count``.

    Add ``target(x)`` to the loss and call :meth:`step` after each optimizer step. The term is
    λ · (mean count / ``count`` − 1), a scalar; λ turns negative where the count must rise. In ``eval()`` it is 0.
    A run that ends more than 5% from the count draws one warning.

    Args:
        count: The mean count to reach.
        steps: The number of optimizer steps in the whole run.
        dim: The axes that form one vector.
        alpha: The Rényi order. 0 counts nonzeros, and needs an activation with exact zeros, best
            :class:`EntropyThreshold`. Use 1 or 2 for values that are never zero, such as probabilities.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> logits = torch.randn(16, 8, requires_grad=True)
        >>> optimizer = torch.optim.SGD([logits], 3.0)
        >>> target = te.TargetPenalty(2, steps=300, alpha=1)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     p = logits.softmax(-1)
        ...     ((p - 1 / 8).square().sum(-1).mean() + target(p)).backward()
        ...     optimizer.step()
        ...     target.step()
        >>> round(te.enz(p, dim=-1).mean().item(), 1)
        2.0
    """

    first_count: Tensor
    closing_count: Tensor
    steps_taken: Tensor

    def __init__(self, count: float, steps: int, *, dim: Dim = -1, alpha: float = 0.0) -> None:
        super().__init__()
        self.count = check_number("count", count, positive=True)
        self.steps = check_count("steps", steps)
        self.dim = as_dims(dim)
        self.alpha = check_order(alpha)
        if self.alpha and self.count < 1:
            raise ValueError(f"count must be at least 1 for alpha > 0, got {self.count:g}")
        self._enz = RenyiPenalty(self.alpha, dim=self.dim, reduction="none")
        self.controller = CountController(self.steps, _PROPORTIONAL_GAIN, signed=True)
        for name in ("first_count", "closing_count"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float32))
        self.register_buffer("steps_taken", torch.zeros((), dtype=torch.int64))
        self._step = 0  # the buffer's value, which would cost a host synchronisation
        self.register_load_state_dict_post_hook(_resume)
        self.register_load_state_dict_pre_hook(migrate_target_penalty)
        # This rank's sums since the last step. They are no buffer, which DDP would overwrite with that of rank 0.
        self._tally = torch.zeros(_SUMS, dtype=torch.float32, device="cpu")

    @property
    def strength(self) -> Tensor:
        """The present λ, a scalar in the units of the loss."""
        return self.controller.strength

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Measure the count of a batch, and give the term to add to the loss.

        Args:
            x: The activations, of any shape.
            mask: Which vectors count: the shape of ``x`` without ``dim``, or 1 along any axis; 0 for padding.

        Returns:
            A scalar. Under gradient accumulation, divide it as you divide the loss.

        Raises:
            ValueError: If ``mask`` has the wrong shape, or a vector has fewer than ``count`` entries.
        """
        values = as_float(x)
        if values.is_complex():
            raise TypeError(f"x must be real, got {values.dtype}")
        length = values.numel() if self.dim is None else math.prod([values.shape[axis] for axis in self.dim])
        if length < self.count:
            raise ValueError(
                f"count={self.count:g} is more than the {length} entries along dim={self.dim}: "
                "lower count, or change dim"
            )
        if not self.training:
            return values.new_zeros(())
        if self.strength.device != values.device or self._tally.device != values.device:
            self.to(values.device)
            self._tally = self._tally.to(values.device)
        values, vectors = _without_padding(values, mask, self.dim)
        total = self._enz(values).sum() if self.alpha else _Nonzeros.apply(values)
        term = (total - self.count * vectors) * (self.strength / (self.count * vectors.clamp_min(1)))
        if torch.is_grad_enabled():
            self._tally[:2].add_(torch.stack([total.detach().float(), vectors]))
            if x.requires_grad and not x.is_leaf and (torch.compiler.is_compiling() or self._step < _PATIENCE):
                self._watch_gradient(x, values.detach(), term)
        return term

    @torch.no_grad()
    def step(self) -> None:
        """Steer by the counts seen since the last call. With several ranks, every rank must make the call."""
        if not self.training:
            return
        tally = self._tally.to(self.strength.device)
        if dist.is_available() and dist.is_initialized():
            dist.all_reduce(tally)
        self._step += 1
        self.steps_taken += 1
        self._steer(tally)
        self._tally.zero_()
        if self._step == self.steps:
            self._check_arrival()

    def extra_repr(self) -> str:
        return f"{self.count:g}, steps={self.steps}, dim={self.dim}, alpha={self.alpha:g}"

    def _watch_gradient(self, x: Tensor, values: Tensor, term: Tensor) -> None:
        """Until the unit is known λ is 0, so the gradient of x is the task's."""
        tally, dims = self._tally, self.dim

        def measure(gradient: Tensor) -> Tensor:
            sizes = (gradient.detach() * values).abs().sum(dims)
            tally[2:4].add_(torch.stack([sizes.sign().xlogy(sizes).sum(), sizes.sign().sum()]))
            return gradient

        def note_scaling(factor: Tensor) -> Tensor:
            tally[4].add_(factor.detach())
            return factor

        x.register_hook(measure)
        term.register_hook(note_scaling)

    def _steer(self, sums: Tensor) -> None:
        """Update the controller from the sums. With nothing seen the count is NaN, which moves nothing."""
        total, vectors, log_sizes, with_gradient, scaling = sums
        count = (total / vectors).clamp_min(_SMALLEST * self.count)  # a running mean would pass over 0
        blend(self.first_count, count, 0)
        blend(self.closing_count, count, min(2 / (_CLOSING * self.steps), 1))
        self.controller.calibrate((log_sizes / with_gradient).exp() * with_gradient / scaling)
        if self._step >= min(_PATIENCE, _CLOSING * self.steps):  # the task's gradient does not pass through x
            self.controller.calibrate(torch.ones_like(count))
        goal = falling_goal(self.first_count.clamp_min(self.count), self.count, self._step / (_RAMP * self.steps))
        self.controller.update(count, goal)

    def _check_arrival(self) -> None:
        reached = self.closing_count.item()
        if abs(reached / self.count - 1) > _TOLERANCE:
            warnings.warn(
                f"TargetPenalty ended at a mean count of {reached:.3g}, not {self.count:g}. Train for more steps or at"
                " a higher learning rate" + ("" if self.alpha else ", and note that alpha=0 needs exact zeros in x"),
                RuntimeWarning,
                stacklevel=4,
            )


def _resume(module: TargetPenalty, _: Any) -> None:
    module._step = int(module.steps_taken)
    module._tally.zero_()


def _without_padding(x: Tensor, mask: Tensor | None, dims: Dims) -> tuple[Tensor, Tensor]:
    """``x`` with its padding at zero, and the number of vectors that are left."""
    axes = range(x.ndim) if dims is None else [axis % x.ndim for axis in dims]
    shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    if mask is None:
        return x, x.new_full((), math.prod(shape), dtype=torch.float32)
    if mask.ndim != len(shape) or any(given not in (1, size) for given, size in zip(mask.shape, shape)):
        raise ValueError(f"mask must have shape {tuple(shape)}, or 1 along any axis, got {tuple(mask.shape)}")
    kept = (mask != 0).expand(shape)
    rows = kept.reshape([1 if axis in axes else size for axis, size in enumerate(x.shape)])
    return torch.where(rows, x, 0), kept.sum(dtype=torch.float32)


class _Nonzeros(torch.autograd.Function):
    """‖x‖₀, with a gradient that stands in for the one it lacks. C is the mean active value.

    A nonzero has the slope of the unnormalized entropy, ln(C / |x|) / C below C. A zero has 1 / C, the cost of
    switching on: an activation like ReLU blocks it, and :class:`EntropyThreshold` moves its jumps by it.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        sign = x.sign()
        count, mass = _inner(sign, sign), _inner(sign, x)
        ctx.save_for_backward(x, sign, torch.where(mass > 0, mass / count, 1))
        return count + 0 * mass  # keeps NaN

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        x, sign, scale = ctx.saved_tensors
        log = x.abs().div_(scale).clamp_(_SMALLEST, 1).log_()
        return log.mul_(_ENTROPY_WEIGHT).add_(sign).mul_(sign).sub_(1).mul_(-upstream / scale)


def _inner(u: Tensor, v: Tensor) -> Tensor:
    return torch.dot(u.flatten(), v.flatten())
