"""The step sizes of any optimizer, measured from its moves Δ and the gradients g that caused them.

    t = lr · √(mean (smooth Δ / lr)² / mean (smooth g)²)

Both are running means. Momentum damps the noise in Δ and leaves that in g, so the ratio of the raw values would be
several times too small. Smoothing both over more steps than any usual momentum spans takes nearly all of that bias
away. Where the weights have come to rest, Δ and g are constant, and t is exact.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...._chunks import in_chunks
from ....measures._evaluation import merge_locally
from ....measures._magnitudes import floored
from ..._hooks import Step
from ...layers._shards import gradient_of, local
from ._metric import Metric, Settings
from ._shrinkage import for_each

_SMOOTHING = 0.02  # 50 steps, where a momentum of 0.9 spans 10
_FORGETTING = 0.05  # of the mean squares
_STATISTICS = ("move", "gradient", "move_square", "gradient_square")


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
        means, squares = self._column("gradient"), self._column("gradient_square")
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
        starts, self._starts = self._starts, []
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
