"""A loss term that holds a stated count.

The term is λ · (mean c / count − 1), with c each vector's effective count: the Lagrangian of the constraint
mean c = count. While λ is negative it is λ · mean ln(c / count), an entropy bonus. A reward for c itself would go to
the vectors whose count is highest already, and a few of them would meet the mean while all others collapsed.

The controller of ``_controller.py`` steers λ. Its unit comes from the task's first gradient g, as Σ |g·x|. That sum is
taken as if every vector had the geometric mean of the vectors' sums, so a few huge vectors do not decide it. A task
seldom uses singular values or the usage of codes, so for those the gradient is read at the input of their layer.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from ..._utils._checks import check_choice, check_count, check_number, to_tensor
from ..._utils._running import RunningModule, blend
from ...measures._magnitudes import Dim, as_dims, as_float, other_axes
from ...measures._masks import kept_vectors
from ...measures._renyi import check_order
from ...penalties._normalized import RenyiPenalty
from ...penalties._origin import Vectors, origin_of
from .._hooks import OptimizerHooks, Step
from ._controller import CountController, Damper, moving_goal
from ._migrations import migrate_target_penalty

_RAMP = 0.3  # the fraction of the run in which the goal moves away from the first count; a sudden fall kills units
_PATIENCE = 32  # steps to wait for a usable gradient; GradScaler's first ones overflow
_SHORT_PATIENCE = 4  # steps to wait where no gradient comes at all; behind a layer that starts at zero, it comes late
_GUESSED_GRADIENT = 0.3  # where the task's does not pass through x; too weak a start is made up for, too strong is not
_CLOSING = 0.05  # the fraction of the run that the final count is averaged over
_TOLERANCE = 0.05  # a final count that is further off draws a warning
_ENTROPY_WEIGHT = 0.25  # relative to the L0 cost; more shrinks the values that EntropyThreshold lets pass
_SMALLEST = 1e-3  # of the mean active value; the entropy's slope is cut off there

# What is summed in each step: the counts and the vectors; and for the unit, ln Σ |g·x| over the vectors that have
# a gradient, their number, and the factors that the loss was scaled by.
_SUMS = 5


class TargetPenalty(RunningModule):
    """A loss term that steers its own weight λ until the mean effective count along ``dim`` is ``count``.

    Add ``target(x)`` to the loss. With c the count of each vector, the term is λ · (mean c / ``count`` − 1) where the
    count must fall. Where it must rise, λ is negative and the term is λ · mean ln(c / ``count``), an entropy bonus.
    In ``eval()`` the term is 0. A run that ends more than 5% from the count, on a side that ``bound`` does not allow,
    draws one warning.

    Args:
        count: The mean count to reach.
        steps: The number of optimizer steps in the whole run.
        dim: The axes that form one vector.
        alpha: The Rényi order. 0 counts nonzeros, and needs an activation with exact zeros, best
            :class:`EntropyThreshold`. Use 1 or 2 for values that are never zero, such as probabilities. The default is
            0, and 1 for logits.
        logits: Whether x holds logits, so that the count is that of softmax(x) along ``dim``.
        bound: With ``"lower"`` the count may also be higher, and with ``"upper"`` lower. λ then has one sign, and is 0
            while the bound holds.
        optimizer: The optimizer after whose steps λ is updated. Its ``state_dict`` then holds this module's state, and
            that of a parent module does not. Without it, call :meth:`step` after each of its steps.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> logits = torch.randn(16, 8, requires_grad=True)
        >>> optimizer = torch.optim.Adam([logits], 0.03)
        >>> target = te.TargetPenalty(3, steps=300, logits=True, optimizer=optimizer)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (-logits.log_softmax(-1)[:, 0].mean() + target(logits)).backward()  # alone, it would collapse to 1
        ...     optimizer.step()
        >>> round(te.enz(logits, dim=-1, logits=True).mean().item())
        3
    """

    first_count: Tensor
    closing_count: Tensor
    steps_taken: Tensor

    # A module that was pickled without these attributes finds them here.
    logits = False
    bound: str | None = None
    _hooks: OptimizerHooks | None = None

    def __init__(
        self,
        count: float,
        steps: int,
        *,
        dim: Dim = -1,
        alpha: float | None = None,
        logits: bool = False,
        bound: str | None = None,
        optimizer: Optimizer | None = None,
    ) -> None:
        super().__init__()
        self.count = check_number("count", count, positive=True)
        self.steps = check_count("steps", steps)
        self.dim = as_dims(dim)
        self.alpha = float(logits) if alpha is None else check_order(alpha)
        self.logits = logits
        check_choice("bound", bound, (None, "lower", "upper"))
        self.bound = bound
        if self.alpha and self.count < 1:
            raise ValueError(f"count must be at least 1 for alpha > 0, got {self.count:g}")
        if logits and not self.alpha:
            raise ValueError("alpha must be above 0 with logits=True: a softmax has no zeros to count")
        self._enz = RenyiPenalty(self.alpha, logits=logits, dim=self.dim, reduction="none")
        self.controller = CountController(self.steps, signed=True)
        self.damper = Damper()
        for name in ("first_count", "closing_count"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float32))
        self.register_buffer("steps_taken", torch.zeros((), dtype=torch.int64))
        self._step = 0  # the buffer's value, which would cost a host synchronisation
        self.register_load_state_dict_post_hook(_resume)
        self.register_load_state_dict_pre_hook(migrate_target_penalty)
        # This rank's sums since the last step. They are no buffer, which DDP would overwrite with that of rank 0.
        self._tally = torch.zeros(_SUMS, dtype=torch.float32, device="cpu")
        if optimizer is not None:
            self._hooks = OptimizerHooks(optimizer)
            self.register_state_dict_post_hook(_leave_out_of_parent)
            self.register_load_state_dict_pre_hook(_keep_own_state)
            self._hooks.attach(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "damper"):
            self.damper = Damper().to(self.lam.device)

    @property
    def lam(self) -> Tensor:
        """The present λ, a scalar in the units of the loss."""
        return self.controller.strength

    strength = lam

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Measure the count of a batch, and give the term to add to the loss.

        Args:
            x: The activations, probabilities or logits, of any shape.
            mask: Which vectors count: true or 1 for those that do, and false or 0 for padding. It has the shape of
                ``x`` without ``dim``, or 1 along any axis.

        Returns:
            A scalar. Under gradient accumulation, divide it as you divide the loss.

        Raises:
            ValueError: If ``mask`` has another shape, or holds negative or fractional values.
        """
        x = to_tensor("x", x)
        if x.is_complex():
            raise TypeError(f"x must be real, got {x.dtype}")
        if not self.training:
            return x.new_zeros((), dtype=torch.promote_types(x.dtype, torch.float32))
        if self.lam.device != x.device or self._tally.device != x.device:
            self.to(x.device)
            self._tally = self._tally.to(x.device)
        if not torch.compiler.is_compiling() and self._step == 0:
            self._check_length(x)
        kept = kept_vectors(mask, x, self.dim) if mask is not None else None
        counts, vectors = self._counts(x, kept)
        summed = counts.sum()
        excess = summed / self.count - vectors
        if self.alpha:  # padding and zero vectors have the count 0
            excess = torch.where(self.lam < 0, torch.where(counts == 0, 1, counts / self.count).log().sum(), excess)
        term = excess * (self.lam / vectors.clamp_min(1))
        if torch.is_grad_enabled():
            self._tally[:2].add_(torch.stack([summed.detach().float(), vectors]))
            if torch.compiler.is_compiling() or self._step < _PATIENCE:
                self._watch_gradient(origin_of(x) or Vectors(x, self.dim, mask), term)
        return term

    def step(self) -> None:
        """Steer by the counts seen since the last call. With ``optimizer`` it does nothing.

        With several ranks, every rank must make the call.
        """
        if self._hooks is None:
            self._advance()

    def remove(self) -> None:
        """Detach from the optimizer. Call :meth:`step` yourself to go on steering."""
        if self._hooks is not None:
            self._hooks.remove()
            self._hooks = None

    def extra_repr(self) -> str:
        settings = f"{self.count:g}, steps={self.steps}, dim={self.dim}, alpha={self.alpha:g}"
        return f"{settings}, logits={self.logits}, bound={self.bound!r}"

    def _counts(self, x: Tensor, kept: Tensor | None) -> tuple[Tensor, Tensor]:
        """The counts, or at α = 0 their sum, and the number of vectors."""
        if kept is None:
            vectors = x.new_full(
                (), math.prod([x.shape[axis] for axis in other_axes(x, self.dim)]), dtype=torch.float32
            )
        else:
            vectors = (kept.any() if self.dim is None else kept).sum(dtype=torch.float32)
        if not self.alpha:
            return _Nonzeros.apply(as_float(x if kept is None else torch.where(kept, x, 0))), vectors
        counts = self._enz._values(x, kept)
        return (counts if kept is None or self.dim is None else torch.where(kept, counts, 0)), vectors

    def _watch_gradient(self, vectors: Vectors, term: Tensor) -> None:
        """Until the unit is known λ is 0, so the gradient of x is the task's."""
        x, dims, mask = vectors
        if not (x.requires_grad and term.requires_grad) or x.is_leaf:
            return
        kept = None if mask is None else kept_vectors(mask, x, dims)
        tally = self._tally
        values = x.detach()

        def measure(gradient: Tensor) -> Tensor:
            # A step in a logit is a relative change of a probability already.
            relative = gradient.detach() if self.logits else as_float(gradient.detach()) * values
            if kept is not None and dims is None:
                relative = torch.where(kept, relative, 0)
            sizes = torch.linalg.vector_norm(relative, 1, dims, keepdim=True).float()
            if kept is not None and dims is not None:
                sizes = torch.where(kept, sizes, 0)
            tally[2:4].add_(torch.stack([sizes.sign().xlogy(sizes).sum(), sizes.sign().sum()]))
            return gradient

        def note_scaling(factor: Tensor) -> Tensor:
            tally[4].add_(factor.detach().abs())  # an objective that is maximised subtracts the term
            return factor

        x.register_hook(measure)
        term.register_hook(note_scaling)

    def _saved_state(self) -> dict[str, Any]:
        return {"settings": self._settings(), "buffers": {name: own.clone() for name, own in self.named_buffers()}}

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("count", "steps", "alpha", "logits", "bound")}

    def _resume_from(self, state: Mapping[str, Any]) -> None:
        for name, value in self._settings().items():
            if state["settings"][name] != value:
                raise ValueError(
                    f"the state has {name}={state['settings'][name]!r}, and this TargetPenalty has {value!r}. Build it"
                    " with the same arguments as the one that saved the state"
                )
        self.load_state_dict(state["buffers"])

    def _governed_weights(self) -> list[Tensor]:
        return []

    def _is_at_start(self) -> bool:
        return self._step == 0

    def _before_optimizer(self, step: Step) -> None:
        """The gradients of a step that is skipped say nothing of the task."""
        if self._step < _PATIENCE:
            self._tally[2:].copy_(step.unless_skipped(self._tally[2:], math.nan))

    def _after_optimizer(self, step: Step) -> None:
        if step.counted:
            self._advance()

    @torch.no_grad()
    def _advance(self) -> None:
        if not self.training:
            return
        tally = self._tally.to(self.lam.device)
        if dist.is_available() and dist.is_initialized():
            dist.all_reduce(tally)
        self._step += 1
        self.steps_taken += 1
        self._steer(tally)
        self._tally.zero_()
        if self._step == self.steps:
            self._check_arrival()

    def _steer(self, sums: Tensor) -> None:
        """Update the controller from the sums. With nothing seen the count is NaN, which moves nothing."""
        total, vectors, log_sizes, with_gradient, scaling = sums
        count = (total / vectors).clamp_min(_SMALLEST * self.count)  # a running mean would pass over 0
        blend(self.first_count, count, 0)
        blend(self.closing_count, count, min(2 / (_CLOSING * self.steps), 1))
        first = self.first_count
        # A bound that holds from the start needs no ramp. Nor do too few nonzeros, which the task itself adds to.
        if self.bound == "lower":
            first = first.clamp_max(self.count)
        elif self.bound == "upper" or not self.alpha:
            first = first.clamp_min(self.count)
        self.controller.start_upwards((first > 0) & (first < self.count))
        self.controller.calibrate((log_sizes / with_gradient).exp() * with_gradient / scaling)
        if self._step >= min(_PATIENCE, _CLOSING * self.steps):
            self.controller.calibrate(torch.full_like(count, _GUESSED_GRADIENT))
        elif self._step >= _SHORT_PATIENCE:
            self.controller.calibrate(_GUESSED_GRADIENT * ((log_sizes == 0) & (with_gradient == 0) & (vectors > 0)))
        goal = moving_goal(first, self.count, self._step / (_RAMP * self.steps))
        damping = self.damper.update(count / goal) if self.alpha else None
        self.controller.update(count, goal, proportional=True, damping=damping, bound=self.bound)

    def _check_length(self, x: Tensor) -> None:
        """It is no error, since sequences differ in length from batch to batch."""
        length = x.numel() if self.dim is None else math.prod([x.shape[axis] for axis in self.dim])
        if length < self.count and self.bound != "upper":
            warnings.warn(
                f"count={self.count:g} is more than the {length} entries along dim={self.dim}. Unless later batches are"
                " longer, lower count or change dim",
                RuntimeWarning,
                stacklevel=5,
            )

    def _check_arrival(self) -> None:
        reached = self.closing_count.item()
        miss = reached / self.count - 1
        if (miss > _TOLERANCE and self.bound != "lower") or (miss < -_TOLERANCE and self.bound != "upper"):
            warnings.warn(
                f"TargetPenalty ended at a mean count of {reached:.3g}, not {self.count:g}. Train for more steps or at"
                " a higher learning rate" + ("" if self.alpha else ", and note that alpha=0 needs exact zeros in x"),
                RuntimeWarning,
                stacklevel=5,
            )


def _resume(module: TargetPenalty, _: Any) -> None:
    module._step = int(module.steps_taken)
    module._tally.zero_()


def _leave_out_of_parent(module: TargetPenalty, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    """A trainer loads the model before it builds the optimizer, and so before the model has this module."""
    for key in [key for key in state if prefix and key.startswith(prefix) and module._hooks]:
        del state[key]


def _keep_own_state(module: TargetPenalty, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if prefix and not any(key.startswith(prefix) for key in state):
        state.update(module.named_buffers(prefix[:-1]))


class _Nonzeros(torch.autograd.Function):
    """‖x‖₀, with a gradient that stands in for the one it lacks. C is the mean active value.

    A nonzero has the slope of the unnormalized entropy, ln(C / |x|) / C below C. A zero has 1 / C, the cost of
    switching on: an activation like ReLU blocks it, and :class:`EntropyThreshold` moves its jumps by it.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        sign = x.sign()
        count = _inner(sign, sign)
        mass = _inner(sign, x)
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
