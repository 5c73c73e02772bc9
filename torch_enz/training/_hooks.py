"""Follow an optimizer: get one call before and one after each of its steps, and keep a state inside its own.

This is the only module that knows about wrappers, closures, subclasses and ``GradScaler``.

A follower's state is saved in the optimizer's first parameter group. That is the one place for extra entries that
every optimizer, trainer and ``torch.distributed.checkpoint`` passes on, and that a plain optimizer loads unharmed.
"""

import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from .layers._shards import is_distributed, local

STATE_KEY = "torch_enz"


class Step(NamedTuple):
    """One step of an optimizer. Of several optimizers, only the first one's steps are ``counted``."""

    optimizer: Optimizer
    counted: bool

    def groups(self, parameters: Sequence[Tensor]) -> list[dict[str, Any] | None]:
        """The present parameter group of each parameter, or ``None`` if the optimizer does not train it now."""
        found = {id(parameter): group for group in self.optimizer.param_groups for parameter in group["params"]}
        return [found.get(id(parameter)) if parameter.requires_grad else None for parameter in parameters]

    def unless_skipped(self, value: Tensor, otherwise: float) -> Tensor:
        """``value``, or ``otherwise`` if the gradients have overflowed.

        ``GradScaler`` leaves it to a fused optimizer to skip such a step, so that only the device knows of it.
        """
        overflows = getattr(self.optimizer, "found_inf", None)
        if not isinstance(overflows, Tensor):
            return value
        return torch.where(overflows.to(value.device).sum() == 0, value, otherwise)

    def unscaled(self, value: Tensor) -> Tensor:
        """Take the loss scale out of a value that is proportional to the gradients. It is NaN in a skipped step.

        Before its step, the gradients of a fused optimizer are still scaled.
        """
        scale = getattr(self.optimizer, "grad_scale", None)
        return self.unless_skipped(value if scale is None else value / scale.to(value.device).sum(), math.nan)


class Follower(Protocol):
    def _before_optimizer(self, step: Step) -> None:
        """The gradients are complete. This is the time to read them, since the step may overwrite them."""

    def _after_optimizer(self, step: Step) -> None:
        """The weights have moved."""

    def _governed_weights(self) -> Sequence[Tensor]:
        """The parameters that it changes."""

    def _is_at_start(self) -> bool:
        """Whether it has a schedule, and has not begun it."""

    def _saved_state(self) -> dict[str, Any]:
        """Its state, with the settings that this is valid for."""

    def _resume_from(self, state: Mapping[str, Any]) -> None:
        """It raises ``ValueError`` if the state is from other settings."""

    def remove(self) -> None:
        """Detach from the optimizer."""


# For each optimizer, its hooks in the order of their attachment. Weak references let them go with the optimizer.
_ATTACHED: "weakref.WeakKeyDictionary[Optimizer, list[weakref.ref[OptimizerHooks]]]" = weakref.WeakKeyDictionary()


class OptimizerHooks:
    """The tie between one follower and its optimizers."""

    def __init__(self, optimizers: Any) -> None:
        self.optimizers = [
            innermost(one) for one in (optimizers if isinstance(optimizers, list | tuple) else [optimizers])
        ]
        if not self.optimizers:
            raise ValueError("optimizer is an empty list: give one, or leave the argument out")
        self._follower: Callable[[], Follower | None] = lambda: None
        self._handles: list[Any] = []
        self.saves_state = True
        self._is_weak = False
        self._state_was_missing = False

    def attach(self, follower: Follower) -> None:
        """Replace any follower of the same weights, and resume from a state that the optimizer has loaded already.

        The optimizer keeps a follower alive if that changes weights. Any other acts only while its caller holds it.
        """
        weights = set(map(id, follower._governed_weights()))
        for _, other in (pair for optimizer in self.optimizers for pair in _followers_of(optimizer)):
            if weights.intersection(map(id, other._governed_weights())):
                other.remove()
                warnings.warn(
                    f"this {_kind(follower)} replaces the {_kind(other)} that was attached to the same optimizer and"
                    " weights. Call remove() on the earlier one to silence this",
                    stacklevel=3,
                )
        self._is_weak = not weights
        self._register(follower)
        try:
            self._restore(self.optimizers[0].param_groups[0])
        except ValueError as error:  # the optimizer has served another run, and this is a new one
            warnings.warn(f"{_kind(follower)} starts anew, and not from the optimizer's state: {error}", stacklevel=3)

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._handles = []
        self._follower = lambda: None

    def trained(self) -> set[int]:
        """The ids of the parameters that the optimizers update."""
        return {id(p) for optimizer in self.optimizers for p in parameters_of(optimizer) if p.requires_grad}

    def clear(self, masks: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Zero the optimizers' state for the masked entries of each parameter.

        Some keep a second copy of the weights there, which a schedule-free optimizer mixes in on ``eval()``.
        """
        for parameter, mask in masks:
            for optimizer in self.optimizers:
                for value in optimizer.state.get(parameter, {}).values():
                    if isinstance(value, Tensor) and value.shape == parameter.shape and value.is_floating_point():
                        local(value).masked_fill_(local(mask).to(value.device), 0)

    def __getstate__(self) -> dict[str, Any]:
        settings = {"saves_state": self.saves_state, "_is_weak": self._is_weak}
        return {"optimizers": self.optimizers, "follower": self._follower(), **settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an optimizer has no hooks, so the copy of a follower attaches itself anew."""
        OptimizerHooks.__init__(self, state["optimizers"])
        self.saves_state = state.get("saves_state", True)
        self._is_weak = state.get("_is_weak", False)
        # Pickles of earlier releases hold the follower's methods.
        follower = state["_callbacks"][0].__self__ if state.get("_callbacks") else state.get("follower")
        if follower is not None:
            self._register(follower)

    def _register(self, follower: Follower) -> None:
        self._follower = weakref.ref(follower) if self._is_weak else lambda: follower
        for optimizer in self.optimizers:
            steps = _OutermostStep(
                partial(self._notify, "_before_optimizer"), partial(self._notify, "_after_optimizer")
            )
            self._handles.append(optimizer.register_step_pre_hook(_uncompiled(steps.enter)))
            self._handles.append(optimizer.register_step_post_hook(_uncompiled(steps.leave)))
            _ATTACHED.setdefault(optimizer, []).append(weakref.ref(self))
        self._handles.append(self.optimizers[0].register_state_dict_post_hook(self._save))
        self._handles.append(self.optimizers[0].register_load_state_dict_pre_hook(self._load))

    def _notify(self, method: str, optimizer: Optimizer) -> None:
        if (follower := self._follower()) is None:
            return
        if self._state_was_missing and follower._is_at_start():
            warnings.warn(
                f"the optimizer's checkpoint holds no state of {_kind(follower)}, so its schedule starts at the first"
                " step. To go on with an earlier run, load its state_dict() too. To begin a new one without this"
                " warning, build it after loading the optimizer",
                stacklevel=2,
            )
        self._state_was_missing = False
        with torch.no_grad():
            getattr(follower, method)(Step(optimizer, optimizer is self.optimizers[0]))

    def _label(self) -> str | None:
        """The name of the follower's state, such as ``"Proximal 0"`` for the optimizer's first ``Proximal``."""
        if (follower := self._follower()) is None or not self.saves_state:
            return None
        first = self.optimizers[0]
        savers = [other for hooks, other in _followers_of(first) if hooks.saves_state and hooks.optimizers[0] is first]
        return f"{_kind(follower)} {[id(one) for one in savers if _kind(one) == _kind(follower)].index(id(follower))}"

    def _save(self, optimizer: Optimizer, state: dict[str, Any]) -> None:
        if (label := self._label()) is None or (follower := self._follower()) is None:
            return
        # torch.distributed.checkpoint stores a tuple whole, whatever it holds by then. Shards it must see one by one.
        own = follower._saved_state()
        entry = own if any(map(is_distributed, follower._governed_weights())) else (own,)
        group = state["param_groups"][0]
        group[STATE_KEY] = {**group.get(STATE_KEY, {}), label: entry}

    def _load(self, optimizer: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
        first, *others = state["param_groups"]
        first = dict(first)  # the caller's stays whole
        try:
            self._state_was_missing = self.saves_state and not self._restore(first)
        except ValueError as error:
            raise ValueError(f"{error}. Or, to begin a new run, build it after loading the optimizer") from None
        return {**state, "param_groups": [first, *others]}

    def _restore(self, group: dict[str, Any]) -> bool:
        """Move the follower's state out of a parameter group and into the follower. Say whether there was one."""
        if (own := take_state(group, self._label())) is None or (follower := self._follower()) is None:
            return False
        follower._resume_from(own)
        return True


def take_state(group: dict[str, Any], label: str | None) -> Any:
    """Remove a follower's state from a parameter group, and return it; or ``None`` if it is not there."""
    states = dict(group.pop(STATE_KEY, {}))
    own = states.pop(label, None)
    if states:
        group[STATE_KEY] = states
    return own[0] if isinstance(own, tuple | list) else own


class _OutermostStep:
    """torch's hooks run once for each class whose ``step`` takes part, so twice around ``super().step()``."""

    def __init__(self, before: Callable[[Optimizer], None], after: Callable[[Optimizer], None]) -> None:
        self._before = before
        self._after = after
        self._depth = 0
        self._is_returning = False
        self._has_begun = False

    def enter(self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        # A step that raised an error has never left. That shows in a depth that the classes cannot reach, or in an
        # entry where only exits were due.
        classes = sum(hasattr(vars(kind).get("step"), "hooked") for kind in type(optimizer).__mro__)
        self._depth = 1 if self._is_returning or self._depth >= classes else self._depth + 1
        self._is_returning = False
        if self._depth > 1:
            return None
        self._has_begun = False
        if len(args) > 1 and callable(args[1]):
            return (args[0], partial(self._evaluate, optimizer, args[1]), *args[2:]), kwargs
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": partial(self._evaluate, optimizer, kwargs["closure"])}
        return self._begin(optimizer)

    def leave(self, optimizer: Optimizer, *_: Any) -> None:
        self._depth -= 1
        self._is_returning = True
        if self._depth == 0:
            self._begin(optimizer)  # in case the optimizer has ignored its closure
            self._after(optimizer)

    def _evaluate(self, optimizer: Optimizer, closure: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The gradients do not exist until the closure has run."""
        loss = closure(*args, **kwargs)
        _uncompiled(self._begin)(optimizer)
        return loss

    def _begin(self, optimizer: Optimizer) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._before(optimizer)


def _uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Tracing a follower's step counter would recompile at every step."""
    return lambda *args: (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args)


def _followers_of(optimizer: Optimizer) -> Iterator[tuple[OptimizerHooks, Follower]]:
    for reference in _ATTACHED.get(optimizer, ()):
        if (hooks := reference()) is not None and (follower := hooks._follower()) is not None:
            yield hooks, follower


def _kind(follower: Follower) -> str:
    return type(follower).__name__


def parameters_of(optimizer: Optimizer) -> Iterator[Tensor]:
    return (parameter for group in optimizer.param_groups for parameter in group["params"])


def innermost(optimizer: Any) -> Optimizer:
    while hasattr(optimizer, "optimizer"):  # the wrappers of Accelerate and Lightning
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, or a list of them, got {type(optimizer).__name__}")
    return optimizer
