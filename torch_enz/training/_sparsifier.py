"""Train to a stated sparsity."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_choice, check_count, check_number
from ..measures._magnitudes import floored, peak
from ..penalties._evaluation import merge_locally
from ..penalties._unnormalized import UnnormalizedEntropyPenalty
from ._gradients import GradientMoments
from ._masks import PATTERNS
from ._model_penalty import group_norms, penalise
from ._selection import Selection, Weight, select_weights
from ._shards import Layout, local

_FORMAT_VERSION = 1
_RAMP = (0.02, 0.85)  # the shares of the run at which pruning starts and ends
_PULL = 0.007  # the penalty's first slope at C / e, over the mean size of a gradient; it fades to 0
_GRADIENT_POWER = 0.25  # of the mean squared gradient in a weight's score; ½ would be Optimal Brain Damage


class Sparsifier:
    """Trains a model to a stated share of zero weights.

    Add :meth:`penalty` to the loss and call :meth:`step` after each optimizer step. Over the first 85% of
    the steps the entropy penalty pulls on the weights, at a strength tied to the size of their gradients,
    and those with the lowest |w| · (mean squared gradient)^¼ are pruned. The rest train on without penalty.
    The model is never wrapped. Build this once the model is on its device and, under FSDP2, sharded.

    Args:
        model: The network, plain or wrapped.
        sparsity: The share of the selected weights to end at zero, in [0, 1).
        steps: The number of optimizer steps in the whole run.
        pattern: ``"unstructured"``. Or ``"channel"``: that share of each layer's output channels, sparing
            the model's last layer unless ``include`` or ``exclude`` is given. Or ``"2:4"``: two of each four
            inputs, at ``sparsity=0.5``, in the layers whose inputs divide by four.
        include, exclude: As in :class:`ModelPenalty`.

    Example:
        >>> model = torch.nn.Linear(20, 5)
        >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> sparsifier = te.Sparsifier(model, sparsity=0.9, steps=30)
        >>> for _ in range(30):
        ...     optimizer.zero_grad()
        ...     (model(torch.ones(20)).square().mean() + sparsifier.penalty()).backward()
        ...     optimizer.step()
        ...     sparsifier.step()
        >>> int(model.weight.count_nonzero())
        10
    """

    def __init__(
        self,
        model: nn.Module,
        sparsity: float,
        steps: int,
        *,
        pattern: str = "unstructured",
        include: Selection = None,
        exclude: Selection = None,
    ) -> None:
        check_choice("pattern", pattern, PATTERNS)
        self._sparsity = check_number("sparsity", sparsity)
        if self._sparsity >= 1:
            raise ValueError(f"sparsity is a share and must be in [0, 1), got {self._sparsity:g}")
        if pattern == "2:4" and self._sparsity != 0.5:
            raise ValueError(f'pattern="2:4" needs sparsity=0.5, got {self._sparsity:g}')
        self._steps = check_count("steps", steps)
        self._pattern = pattern
        self._group = "output" if pattern == "channel" else None
        self._weights = _prunable(model, pattern, include, exclude)
        self._parameters = [weight.parameter for weight in self._weights]
        self._pruned = [torch.zeros_like(p, dtype=torch.bool) for p in self._parameters]
        self._moments = GradientMoments(self._parameters)
        # Tensors changed in place, so that a compiled loss never sees a new constant.
        self._strength = torch.zeros_like(self._moments.observations)
        self._scale = torch.ones_like(self._strength)
        self._penalty = UnnormalizedEntropyPenalty(self._scale)
        self._first, self._last = (math.ceil(share * self._steps) for share in _RAMP)
        self._interval = max(self._steps // 300, min(self._steps // 20, 20), 1)
        self._go_to(0)

    def penalty(self) -> Tensor:
        """The scalar to add to the loss. Under gradient accumulation, divide it as you divide the loss."""
        if torch.compiler.is_compiling() or self._ramping:
            return self._strength * penalise(self._penalty, self._weights, self._group)
        return torch.zeros_like(self._strength, requires_grad=True)

    @torch.no_grad()
    def step(self) -> None:
        """Advance the schedule and hold the zeros. Calls beyond ``steps`` go on holding them."""
        step = self._step + 1
        self._hold_zeros()
        if self._ramping:
            prune = step == self._last or (step >= self._first and step % self._interval == 0)
            if prune or step % 4 == 0:
                self._moments.update()
            if prune:
                self._prune(self._share_at(step))
                self._set_strength(step)
        self._go_to(step)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that resuming needs, which ``torch.load(weights_only=True)`` can read."""
        tensors = {name: tensor.clone() for name, tensor in self._tensors().items()}
        return {"format_version": _FORMAT_VERSION, **self._settings(), "step": self._step, "tensors": tensors}

    @torch.no_grad()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run that had the same settings and weights. A state that does not fit changes nothing."""
        for name, own in {"format_version": _FORMAT_VERSION, **self._settings()}.items():
            if state.get(name) != own:
                raise ValueError(f"the state has {name}={state.get(name)!r}, this Sparsifier needs {own!r}")
        tensors, saved, step = self._tensors(), state["tensors"], int(state["step"])
        if tensors.keys() != saved.keys():
            raise ValueError(f"the state is for other weights: {sorted(tensors.keys() ^ saved.keys())}")
        for name, tensor in tensors.items():
            if local(saved[name]).shape != local(tensor).shape:
                shapes = [tuple(local(t).shape) for t in (saved[name], tensor)]
                raise ValueError(f"the state has {name} of shape {shapes[0]}, this model needs {shapes[1]}")
        for name, tensor in tensors.items():
            local(tensor).copy_(local(saved[name]))
        self._go_to(step)

    def _settings(self) -> dict[str, Any]:
        return {"sparsity": self._sparsity, "steps": self._steps, "pattern": self._pattern}

    def _tensors(self) -> dict[str, Tensor]:
        tensors = {
            "strength": self._strength,
            "scale": self._scale,
            "observations": self._moments.observations,
        }
        for weight, pruned, square in zip(self._weights, self._pruned, self._moments.squares):
            tensors |= {f"pruned.{weight.name}": pruned, f"gradient_square.{weight.name}": square}
        return tensors

    def _go_to(self, step: int) -> None:
        self._step = step
        self._ramping = step < self._last and self._sparsity > 0
        self._moments.watch(self._ramping)
        if not self._ramping:
            self._strength.zero_()

    def _share_at(self, step: int) -> float:
        """The kept share eases down on a log scale, which leaves most of the run for the last halvings."""
        if step == self._last:
            return self._sparsity
        remaining = (self._last - step) / (self._last - self._first)
        return 1 - (1 - self._sparsity) ** (1 - remaining**3)

    def _hold_zeros(self) -> None:
        for parameter, pruned in zip(self._parameters, self._pruned):
            local(parameter).masked_fill_(local(pruned), 0)

    def _prune(self, share: float) -> None:
        scores = [
            floored(local(square)).pow_(_GRADIENT_POWER).mul_(local(parameter).abs()).nan_to_num_(0)
            for parameter, square in zip(self._parameters, self._moments.squares)
        ]
        for pruned, mask in zip(self._pruned, PATTERNS[self._pattern](self._weights, scores, share)):
            local(pruned).copy_(mask)
        self._hold_zeros()

    def _set_strength(self, step: int) -> None:
        """Tie C to the largest weight and the pull to the live gradients, so that no unit matters."""
        layout = Layout(self._parameters)
        live = [~local(pruned) for pruned in self._pruned]
        sizes = [(local(square).sqrt() * alive).sum() for square, alive in zip(self._moments.squares, live)]
        gradient = layout(sizes, "sum") / layout([alive.count_nonzero() for alive in live], "sum").clamp_min(1)
        if self._group is None:
            largest = layout([peak(local(p).abs(), None).float() for p in self._parameters], "max")
        else:
            norms = [group_norms(weight, self._group) for weight in self._weights]
            largest = merge_locally([norm.max() for norm in norms], "max")
            # A pull on a norm is shared among the channel's entries.
            gradient *= math.sqrt(sum(p.numel() for p in self._parameters) / sum(map(len, norms)))
        self._scale.copy_(largest)
        self._strength.copy_(_PULL * (1 - step / self._last) * gradient * largest)


def _prunable(model: nn.Module, pattern: str, include: Selection, exclude: Selection) -> list[Weight]:
    weights = select_weights(model, include, exclude)
    if pattern == "2:4":
        weights = [weight for weight in weights if weight.parameter.shape[1] % 4 == 0]
        if not weights:
            raise ValueError('pattern="2:4" needs a layer whose inputs divide by four, and none is selected')
    if pattern == "channel" and include is None and exclude is None:
        output = select_weights(model, frozen=True)[-1].parameter  # its channels are the model's outputs
        weights = [weight for weight in weights if weight.parameter is not output] or weights
    return weights
