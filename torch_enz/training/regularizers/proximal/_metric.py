"""The metric of an optimizer: the step size t by which it moves each weight for a steady gradient g, w ← w − t·g.

A proximal step of the same size has the stationary points of loss + penalty as its fixed points. With any other size
it would minimise something else. See Melchior, Joseph and Moolekamp (2019, arXiv:1910.10094) for the case of Adam.

    SGD             t = lr · (1 − dampening) / (1 − momentum)
    Adam, AdamW     t = lr / (√v̂ + ε)
    RMSprop         t = lr / (1 − momentum) / (√v + ε)
    Adagrad         t = lr / (1 + (step − 1) · lr_decay) / (√Σg² + ε)

The step sizes of other optimizers are measured, in ``_measured_metric.py``.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from ..._hooks import Step
from ...layers._shards import local


class Metric(NamedTuple):
    """t = rate / (√second_moment + eps), or t = rate where there are no second moments.

    ``rates`` and ``eps`` are vectors with an entry for each parameter.
    """

    rates: Tensor
    second_moments: list[Tensor] | None = None
    eps: Tensor | float = 0.0


class Settings:
    """What an optimizer holds for each of some parameters, as vectors, so that one operation serves them all."""

    def __init__(self, step: Step, parameters: Sequence[Tensor]) -> None:
        self._step = step
        self._parameters = parameters
        self._groups = step.groups(parameters)
        self._states = [step.optimizer.state.get(parameter, {}) for parameter in parameters]

    def numbers(self, read: Callable[[dict[str, Any]], Any]) -> Tensor:
        """A setting of each parameter's group; 0 where the optimizer does not train the parameter."""
        return self._vector([0 if group is None else read(group) for group in self._groups])

    def rates(self, factor: Callable[[dict[str, Any]], float] = lambda group: 1) -> Tensor:
        """The learning rates, times a ``factor``; 0 in a step that is skipped. Some optimizers have no rate."""
        rates = self.numbers(lambda group: 1 if group.get("lr") is None else group["lr"])
        return self._step.unless_skipped(rates * self.numbers(factor), 0)

    def steps(self, default: float) -> Tensor:
        """``default`` for a parameter that has had no gradient. At least 1: ``GradScaler`` may have skipped all."""
        return self._vector([state.get("step", default) for state in self._states]).clamp_min(1)

    def tensors(self, read: Callable[[dict[str, Any], dict[str, Any]], Tensor]) -> list[Tensor]:
        """This rank's part of a tensor in each parameter's state; 0 where there is none."""
        return [
            local(read(group, state)) if group and state else local(parameter).new_zeros(())
            for parameter, group, state in zip(self._parameters, self._groups, self._states)
        ]

    def _vector(self, values: Sequence[Any]) -> Tensor:
        """Of numbers and scalar tensors. Those on a device are never read by the host."""
        device = local(self._parameters[0]).device
        dtype = torch.float64 if any(p.dtype == torch.float64 for p in self._parameters) else torch.float32
        if not any(isinstance(value, Tensor) for value in values):
            return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)
        home = next(value for value in values if isinstance(value, Tensor))
        scalars = [v.to(home.device).reshape(()) if isinstance(v, Tensor) else home.new_full((), v) for v in values]
        return torch.stack(scalars).to(device, dtype, non_blocking=home.is_cpu)


def _sgd(settings: Settings) -> Metric:
    def steady_gain(group: dict[str, Any]) -> float:
        return (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else 1

    return Metric(settings.rates(steady_gain))


def _adam(settings: Settings) -> Metric:
    correction = (1 - settings.numbers(lambda group: group["betas"][1]) ** settings.steps(math.inf)).sqrt()
    moments = settings.tensors(lambda group, state: state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"])
    return Metric(settings.rates() * correction, moments, settings.numbers(lambda group: group["eps"]) * correction)


def _rmsprop(settings: Settings) -> Metric:
    def second_moment(group: dict[str, Any], state: dict[str, Any]) -> Tensor:
        square = state["square_avg"]
        return square.addcmul(state["grad_avg"], state["grad_avg"], value=-1).relu_() if group["centered"] else square

    rates = settings.rates(lambda group: 1 / (1 - group["momentum"]))
    return Metric(rates, settings.tensors(second_moment), settings.numbers(lambda group: group["eps"]))


def _adagrad(settings: Settings) -> Metric:
    rates = settings.rates() / (1 + (settings.steps(1) - 1) * settings.numbers(lambda group: group["lr_decay"]))
    sums = settings.tensors(lambda group, state: state["sum"])
    return Metric(rates, sums, settings.numbers(lambda group: group["eps"]))


_READERS: dict[Any, Callable[[Settings], Metric]] = {
    optim.SGD: _sgd,
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.RMSprop: _rmsprop,
    optim.Adagrad: _adagrad,
}


def metric_reader(optimizer: optim.Optimizer) -> Callable[[Settings], Metric] | None:
    """The function for this kind of optimizer, if there is one. A subclass with its own ``step`` may do anything."""
    for kind, reader in _READERS.items():
        if isinstance(optimizer, kind) and inspect.unwrap(type(optimizer).step) is inspect.unwrap(kind.step):
            return reader
    if isinstance(optimizer, optim.LBFGS | optim.Rprop):
        warnings.warn(
            f"the steps of {type(optimizer).__name__} are not in proportion to the gradient, so Proximal may minimise"
            " something else, or diverge. Use an optimizer such as Adam or SGD",
            stacklevel=3,
        )
    return None
