"""The metric of an optimizer: the step size t by which it moves each weight for a steady gradient g, w ← w − t·g.

A proximal step of the same size has the stationary points of loss + penalty as its fixed points. With any other size
it would minimise something else. See Melchior, Joseph and Moolekamp (2019, arXiv:1910.10094) for the case of Adam.

    SGD             t = lr · (1 − dampening) / (1 − momentum)
    Adam, AdamW     t = lr / (√v̂ + ε)
    RMSprop         t = lr / (1 − momentum) / (√v + ε)
    Adagrad         t = lr / (1 + (step − 1) · lr_decay) / (√Σg² + ε)

The step sizes of any other optimizer are measured, from its moves Δ and the gradients g that caused them:

    t = lr · √(mean (smooth Δ / lr)² / mean (smooth g)²)

Both are running means. Momentum damps the noise in Δ and leaves that in g, so the ratio of the raw values would be
several times too small. Smoothing both over more steps than any usual momentum spans takes nearly all of that bias
away. Where the weights have come to rest, Δ and g are constant, and t is exact.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from ...._utils._chunks import in_chunks
from ....measures._evaluation import merge_locally
from ....measures._magnitudes import floored
from ..._hooks import Step
from ...layers._shards import for_each, gradient_of, local

_SMOOTHING = 0.02  # 50 steps, where a momentum of 0.9 spans 10
_FORGETTING = 0.05  # of the mean squares
_STATISTICS = ("move", "gradient", "move_square", "gradient_square")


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


class MeasuredMetric:
    """It keeps four numbers for each weight, and a fifth during a step."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self._starts: list[Tensor] = []
        self.tensors = {
            f"{name}.{place}": torch.zeros_like(parameter, dtype=torch.promote_types(parameter.dtype, torch.float32))
            for name in _STATISTICS
            for place, parameter in enumerate(parameters)
        }

    def before(self, step: Step) -> None:
        """Take in the gradients, and note where the weights are."""
        rates = Settings(step, self._parameters).rates()
        means = self._column("gradient")
        squares = self._column("gradient_square")
        gradients = [gradient_of(parameter) for parameter in self._parameters]
        factors = for_each(step.unscaled(torch.ones_like(rates)), self._parameters)
        moving = for_each((rates > 0).to(rates.dtype), self._parameters)
        for mean, square, gradient, factor, moves in in_chunks(means, squares, gradients, factors, moving, written=2):
            _take_in(mean, square, gradient * factor, moves)
        self._starts = [torch.empty_like(mean) for mean in means]
        torch._foreach_copy_(self._starts, [local(parameter) for parameter in self._parameters])

    def after(self, step: Step) -> Metric:
        """Take in the moves, and give the metric."""
        rates = Settings(step, self._parameters).rates()
        starts = self._starts
        self._starts = []
        squares = self._column("move_square")
        columns = self._column("move"), squares, starts, [local(parameter) for parameter in self._parameters]
        sums = []
        for mean, square, start, weight, rate in in_chunks(*columns, for_each(rates, self._parameters), written=2):
            _take_in(mean, square, (weight - start).div_(rate), rate.sign())
            sums.append(square.sum().to(rates.dtype))
        # In these units, a weight that has had no gradient yet is shrunk at the pace at which the others move.
        usual = floored(merge_locally(sums, "sum") / max(sum(square.numel() for square in squares), 1))
        for ratio, square, gradient_square in in_chunks(starts, squares, self._column("gradient_square"), written=1):
            torch.div(gradient_square, square / usual.to(square), out=ratio).nan_to_num_(0)
        return Metric(rates * usual.sqrt(), starts)

    def _column(self, name: str) -> list[Tensor]:
        """One statistic of all parameters, on their present devices."""
        keys = [f"{name}.{place}" for place in range(len(self._parameters))]
        for key, parameter in zip(keys, self._parameters):
            if self.tensors[key].device != parameter.device:
                self.tensors[key] = self.tensors[key].to(parameter.device)
        return [local(self.tensors[key]) for key in keys]


def _take_in(mean: Tensor, square: Tensor, value: Tensor, moves: Tensor) -> None:
    """Update both running means where ``moves`` is 1. Where it is 0, ``value`` may be anything."""
    mean.lerp_(value.nan_to_num_(0, 0, 0).to(mean.dtype), moves * _SMOOTHING)
    square.lerp_(mean.square(), moves * _FORGETTING)
