"""The metric of an optimizer: the step size t by which it moves each weight for a steady gradient g, w ← w − t·g.

A proximal step of the same size has the stationary points of loss + penalty as its fixed points. With any other size
it would minimise something else. See Melchior, Joseph and Moolekamp (2019, arXiv:1910.10094) for the case of Adam.

    SGD             t = lr · (1 − dampening) / (1 − momentum)
    Adam, AdamW     t = lr / (√v̂ + ε)
    RMSprop         t = lr / (1 − momentum) / (√v + ε)
    Adagrad         t = lr / (1 + (step − 1) · lr_decay) / (√Σg² + ε)
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from ....measures._magnitudes import as_float, floored


class Metric(NamedTuple):
    """t = rate / (gain · √second_moment + eps) for one tensor, or t = rate where there is no second moment."""

    rate: Any
    second_moment: Tensor | None = None
    eps: Any = 0.0
    gain: Any = 1.0

    def in_units_of(self, gradient: Tensor, length: Tensor) -> "Metric":
        """The same metric for gradients and weights that are measured in these units."""
        if self.second_moment is None:
            return Metric(self.rate * gradient / length)
        inverse = floored(gradient).reciprocal()
        return Metric(self.rate / length, self.second_moment, self.eps * inverse, inverse)

    def step_sizes(self, default: float = 1.0) -> Tensor:
        """t for each weight.

        A weight that has had no gradient yet, as behind a layer that starts at zero, has no metric, and t = rate / ε
        would erase it at once. Its root of the second moment is taken to be ``default``.
        """
        if self.second_moment is None:
            return self.rate
        root = torch.threshold_(as_float(self.second_moment).sqrt().mul_(self.gain), 0, default).add_(self.eps)
        return torch.div(self.rate, root, out=root)


_Reader = Callable[[dict[str, Any], dict[str, Any]], Metric]


def _sgd(group: dict[str, Any], state: dict[str, Any]) -> Metric:
    momentum = group["momentum"]
    return Metric(group["lr"] * ((1 - group["dampening"]) / (1 - momentum) if momentum else 1))


def _adam(group: dict[str, Any], state: dict[str, Any]) -> Metric:
    # A fused optimizer is still at step 0 if GradScaler has skipped all its steps.
    correction = (1 - group["betas"][1] ** state["step"].clamp_min(1)).sqrt()
    second_moment = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"]
    return Metric(group["lr"] * correction, second_moment, group["eps"] * correction)


def _rmsprop(group: dict[str, Any], state: dict[str, Any]) -> Metric:
    second_moment = state["square_avg"]
    if group["centered"]:
        second_moment = (second_moment - state["grad_avg"].square()).clamp_min_(0)
    return Metric(group["lr"] / (1 - group["momentum"]), second_moment, group["eps"])


def _adagrad(group: dict[str, Any], state: dict[str, Any]) -> Metric:
    decay = 1 + (state["step"] - 1).clamp_min(0) * group["lr_decay"]
    return Metric(group["lr"] / decay, state["sum"], group["eps"])


_READERS: dict[Any, _Reader] = {
    optim.SGD: _sgd,
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.RMSprop: _rmsprop,
    optim.Adagrad: _adagrad,
}


def metric_reader(optimizer: optim.Optimizer) -> _Reader:
    """The function for this kind of optimizer. A subclass is accepted only if it inherits ``step``."""
    for kind, reader in _READERS.items():
        if isinstance(optimizer, kind) and inspect.unwrap(type(optimizer).step) is inspect.unwrap(kind.step):
            return reader
    raise TypeError(
        f"optimizer must be one of torch.optim's {', '.join(kind.__name__ for kind in _READERS)}, got"
        f" {type(optimizer).__name__}, whose step sizes are not known. If it wraps one of these, pass that one"
    )


def current_metrics(optimizer: optim.Optimizer, read: _Reader, parameters: list[Tensor]) -> dict[Tensor, Metric]:
    """The metric of each parameter in the step that was just taken, with its numbers as tensors beside it."""
    groups = {parameter: group for group in optimizer.param_groups for parameter in group["params"]}
    overflowed = getattr(optimizer, "found_inf", None)  # GradScaler leaves it to a fused optimizer to skip its step
    metrics = {}
    for parameter in parameters:
        group, state = groups[parameter], optimizer.state.get(parameter, {})
        if state or read is _sgd:
            rate, second_moment, eps, _ = read(group, state)
        else:  # the parameter has never had a gradient
            rate, second_moment, eps = group["lr"], parameter.new_zeros(()).expand_as(parameter), group["eps"]
        one = parameter.new_ones((), dtype=torch.promote_types(parameter.dtype, torch.float32))
        rate = one * rate * parameter.requires_grad
        if isinstance(overflowed, Tensor):
            rate = rate * (overflowed.to(rate.device).sum() == 0)
        metrics[parameter] = Metric(rate, second_moment, one * eps)
    return metrics
