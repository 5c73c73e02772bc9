"""Attach to optimizers: learn which parameters they train, and get a call before and after each step."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .layers._shards import local

Callback = Callable[[Optimizer], None]


class OptimizerHooks:
    """The optimizers keep the callbacks, and so their owner, alive."""

    def __init__(self, optimizers: Any) -> None:
        self.optimizers = [
            innermost(one) for one in (optimizers if isinstance(optimizers, list | tuple) else [optimizers])
        ]
        if not self.optimizers:
            raise ValueError("optimizer is an empty list: give one, or leave the argument out")
        self._callbacks: tuple[Callback | None, ...] = ()
        self._handles: list[Any] = []

    def attach(self, before: Callback | None = None, after: Callback | None = None) -> None:
        """``before`` is called once the gradients are final, and ``after`` when the step is done."""
        self._callbacks = (before, after)
        for optimizer in self.optimizers:
            if before is not None:
                self._handles.append(optimizer.register_step_pre_hook(partial(_call_before, before)))
            if after is not None:
                self._handles.append(optimizer.register_step_post_hook(partial(_call_after, after)))

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._handles, self._callbacks = [], ()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_handles": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an optimizer has no hooks."""
        vars(self).update(state)
        self.attach(*self._callbacks)

    def trained(self) -> set[int]:
        """The ids of the parameters that they update."""
        return {id(p) for optimizer in self.optimizers for p in parameters_of(optimizer) if p.requires_grad}

    def clear(self, masks: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Zero the optimizers' state for the pruned entries of each parameter.

        Some keep a second copy of the weights there, which a schedule-free optimizer mixes in on ``eval()``.
        """
        for parameter, mask in masks:
            for optimizer in self.optimizers:
                for value in optimizer.state.get(parameter, {}).values():
                    if isinstance(value, Tensor) and value.shape == mask.shape and value.is_floating_point():
                        local(value).masked_fill_(local(mask).to(value.device), 0)


def _call_before(callback: Callback, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    closure = args[1] if len(args) > 1 else kwargs.get("closure")
    if closure is None:
        return _uncompiled(callback)(optimizer)

    def then_ours() -> Any:  # the gradients do not exist until the closure has run
        loss = closure()
        _uncompiled(callback)(optimizer)
        return loss

    return args[:1], {**kwargs, "closure": then_ours}


def _call_after(callback: Callback, optimizer: Optimizer, *arguments: Any) -> None:
    _uncompiled(callback)(optimizer)


def _uncompiled(callback: Callback) -> Callback:
    """Tracing the step counter would recompile at every step."""
    return torch.compiler.disable(callback) if torch.compiler.is_compiling() else callback


def parameters_of(optimizer: Optimizer) -> Iterator[Tensor]:
    return (parameter for group in optimizer.param_groups for parameter in group["params"])


def innermost(optimizer: Any) -> Optimizer:
    while hasattr(optimizer, "optimizer"):  # the wrappers of Accelerate and Lightning
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, or a list of them, got {type(optimizer).__name__}")
    return optimizer
