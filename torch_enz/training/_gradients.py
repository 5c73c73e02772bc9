"""A running mean of each weight's squared gradient."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ..measures._magnitudes import as_float
from ._shards import Layout, local

_FORGETTING = 0.05


def _hold(held: dict[int, Tensor | None], index: int, parameter: Tensor) -> None:
    held[index] = parameter.grad


class GradientMoments:
    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        self.parameters = parameters
        self.squares = [torch.zeros_like(p, dtype=torch.float32) for p in parameters]
        self.observations = local(self.squares[0]).new_zeros(())
        self._held: dict[int, Tensor | None] = {}
        self._hooks: list[torch.utils.hooks.RemovableHandle] = []

    def watch(self, active: bool) -> None:
        """While active, keep a reference to each gradient: many loops call ``zero_grad`` before our step."""
        self._held.clear()
        while self._hooks and not active:
            self._hooks.pop().remove()
        if active and not self._hooks:
            self._hooks = [
                parameter.register_post_accumulate_grad_hook(partial(_hold, self._held, index))
                for index, parameter in enumerate(self.parameters)
                if parameter.requires_grad
            ]

    def update(self) -> None:
        """Take in the current gradients, unless one has overflowed, as they do under ``GradScaler``."""
        gradients = []
        for index, (parameter, mean) in enumerate(zip(self.parameters, self.squares)):
            gradient = self._held.get(index) if parameter.grad is None else parameter.grad
            gradients.append(torch.zeros_like(local(mean)) if gradient is None else local(gradient).to_dense())
        usable = Layout(self.parameters)([as_float(g).sum() for g in gradients], "sum").isfinite()
        self.observations += usable
        rate = usable * self.observations.clamp_min(1).reciprocal().clamp_min(_FORGETTING)
        for mean, gradient in zip(self.squares, gradients):
            square = gradient.abs().float().square_().nan_to_num_(0, 0)
            local(mean).lerp_(square, rate.to(square.device))
