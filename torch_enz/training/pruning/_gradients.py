"""The weights' gradients: keep them until the step that prunes, and clear those that serve nothing."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils._chunks import in_chunks
from .._hooks import Step
from ..layers._shards import gradient_of, local


class GradientHooks:
    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        self._parameters = parameters
        self._blocked: Sequence[Tensor | None] = [None] * len(parameters)
        self._detach: Any = None
        self.keep_next(False)
        self.attach()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_detach": self._detach is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of a parameter has no hooks."""
        vars(self).update({"_copies": {}, **state, "_detach": None})
        if state.get("_detach", True):
            self.attach()

    def attach(self) -> None:
        if self._detach is not None:
            return
        handles = [  # they refer to this object weakly, so that they go when it does
            parameter.register_post_accumulate_grad_hook(partial(_on_gradient, weakref.ref(self)))
            for parameter in self._parameters
            if parameter.requires_grad
        ]
        self._detach = weakref.finalize(self, _remove, handles)

    def remove(self) -> None:
        if self._detach is not None:
            self._detach()
            self._detach = None
        self.keep_next(False)

    def block(self, masks: Sequence[Tensor | None]) -> None:
        """Clear these entries of each gradient from now on, so that clipping does not count them."""
        self._blocked = masks

    def keep_next(self, keep: bool) -> None:
        """Many loops call ``zero_grad`` before our step."""
        self._keep = keep
        self._queued = False
        self._kept: list[Tensor | None] = [None] * len(self._parameters)
        self._copies: dict[int, Tensor] = {}

    def copy(self, step: Step) -> None:
        """If they are needed, keep the gradients that an optimizer is about to use, and may overwrite."""
        if not self._keep:
            return
        factor = step.unscaled(local(self._parameters[0]).new_ones((), dtype=torch.float32))
        for place, (parameter, group) in enumerate(zip(self._parameters, step.groups(self._parameters))):
            if group is not None and parameter.grad is not None:
                self._copies[place] = gradient_of(parameter) * factor.to(parameter.device)

    def gradients(self) -> list[Tensor]:
        """This rank's part of each, dense; a scalar 0 where there is none."""
        found = [
            gradient_of(parameter) if kept is None or parameter.grad is not None else local(kept).to_dense()
            for parameter, kept in zip(self._parameters, self._kept)
        ]
        return [self._copies.get(place, gradient) for place, gradient in enumerate(found)]

    def _queue(self) -> None:
        if not self._queued:
            # DDP reduces the gradients, and may replace them, in a callback of its own. Queued twice, ours is later.
            self._queued = True
            queue = torch.autograd.Variable._execution_engine.queue_callback
            queue(partial(queue, self._after_backward))

    @torch.no_grad()
    def _after_backward(self) -> None:
        self._queued = False
        if self._keep:
            self._kept = [kept if p.grad is None else p.grad for p, kept in zip(self._parameters, self._kept)]
        blocked = [
            (local(parameter.grad), local(parameter), mask.to(parameter.device))
            for parameter, mask in zip(self._parameters, self._blocked)
            if mask is not None and parameter.grad is not None and not parameter.grad.is_sparse
        ]
        for gradient, weight, mask in in_chunks(*zip(*blocked), written=1):
            # Only while it is zero: the caller may since have loaded other weights.
            gradient.masked_fill_(weight.logical_not().logical_and_(mask), 0)


def _on_gradient(owner: "weakref.ref[GradientHooks]", parameter: Tensor) -> None:
    if (hooks := owner()) is not None:
        hooks._queue()


def _remove(handles: list[Any]) -> None:
    for handle in handles:
        handle.remove()
