"""Hooks on the weights' gradients: they keep them for ``Sparsifier.step``, and clear those that serve nothing."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..layers._shards import local


class _Tap:
    """What one hook knows. It refers to no parameter, so that the hooks can go when their owner does."""

    def __init__(self) -> None:
        self.blocked: Tensor | None = None
        self.keep = False
        self.gradient: Tensor | None = None


@torch.no_grad()
def _on_gradient(tap: _Tap, parameter: Any) -> None:
    gradient = parameter.grad
    if tap.keep:  # many loops call zero_grad before our step
        tap.gradient = gradient
    if tap.blocked is not None and gradient is not None and not gradient.is_sparse:
        # Only while it is zero: the caller may since have loaded other weights.
        local(gradient).masked_fill_(local(parameter).logical_not().logical_and_(tap.blocked), 0)


def _remove(handles: list[Any]) -> None:
    for handle in handles:
        handle.remove()


class GradientTaps:
    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        self._parameters = parameters
        self._taps = [_Tap() for _ in parameters]
        self._attach()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of a parameter has no hooks."""
        vars(self).update(state)
        self._attach()

    def _attach(self) -> None:
        handles = [
            parameter.register_post_accumulate_grad_hook(partial(_on_gradient, tap))
            for parameter, tap in zip(self._parameters, self._taps)
            if parameter.requires_grad
        ]
        weakref.finalize(self, _remove, handles)

    def block(self, masks: Sequence[Tensor | None]) -> None:
        """Clear these entries of each gradient from now on, so that clipping does not count them."""
        for tap, mask in zip(self._taps, masks):
            tap.blocked = mask

    def keep_next(self, keep: bool) -> None:
        for tap in self._taps:
            tap.keep, tap.gradient = keep, None

    def sizes(self) -> list[Tensor]:
        """|gradient| on this rank, dense and in float32; 0 where there is none."""
        sizes = []
        for parameter, tap in zip(self._parameters, self._taps):
            gradient = tap.gradient if parameter.grad is None else parameter.grad
            if gradient is None:
                sizes.append(torch.zeros_like(local(parameter), dtype=torch.float32))
            else:
                sizes.append(local(gradient).to_dense().abs().float())
        return sizes
