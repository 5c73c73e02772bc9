"""Hooks on the weights' gradients: they keep them for ``Sparsifier.step``, and clear those that serve nothing."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..layers._shards import local


class GradientHooks:
    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        self._parameters = parameters
        self._blocked: Sequence[Tensor | None] = [None] * len(parameters)
        self.keep_next(False)
        self._attach()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of a parameter has no hooks."""
        vars(self).update(state)
        self._attach()

    def _attach(self) -> None:
        handles = [  # they refer to this object weakly, so that they go when it does
            parameter.register_post_accumulate_grad_hook(partial(_on_gradient, weakref.ref(self), place))
            for place, parameter in enumerate(self._parameters)
            if parameter.requires_grad
        ]
        weakref.finalize(self, _remove, handles)

    def block(self, masks: Sequence[Tensor | None]) -> None:
        """Clear these entries of each gradient from now on, so that clipping does not count them."""
        self._blocked = masks

    def keep_next(self, keep: bool) -> None:
        """Many loops call ``zero_grad`` before our step."""
        self._keep, self._queued = keep, False
        self._kept: list[Tensor | None] = [None] * len(self._parameters)

    def gradients(self) -> list[Tensor]:
        """This rank's part of each, dense; 0 where there is none."""
        found = []
        for parameter, kept in zip(self._parameters, self._kept):
            gradient, part = kept if parameter.grad is None else parameter.grad, local(parameter)
            found.append(part.new_zeros(()).expand(part.shape) if gradient is None else local(gradient).to_dense())
        return found

    @torch.no_grad()
    def _see(self, place: int, parameter: Any) -> None:
        if self._keep and not self._queued:
            # DDP reduces the gradients, and may replace them, in a callback of its own. Queued twice, ours is later.
            self._queued, queue = True, torch.autograd.Variable._execution_engine.queue_callback
            queue(partial(queue, self._keep_all))
        gradient, blocked = parameter.grad, self._blocked[place]
        if blocked is not None and gradient is not None and not gradient.is_sparse:
            # Only while it is zero: the caller may since have loaded other weights.
            local(gradient).masked_fill_(local(parameter).logical_not().logical_and_(blocked), 0)

    def _keep_all(self) -> None:
        self._kept = [kept if p.grad is None else p.grad for p, kept in zip(self._parameters, self._kept)]
        self._queued = False


def _on_gradient(owner: "weakref.ref[GradientHooks]", place: int, parameter: Tensor) -> None:
    if (hooks := owner()) is not None:
        hooks._see(place, parameter)


def _remove(handles: list[Any]) -> None:
    for handle in handles:
        handle.remove()
