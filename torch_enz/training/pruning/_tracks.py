"""What ``Sparsifier`` keeps for one tensor, and what it does to it.

The model holds w, and the optimizer trains it. The dense weight is v = w + reserve. With g the task's gradient:

    score       s = |v| · (mean g²)^(1/6), the mean taken over the steps that reach the weight
    nearness    u = min(T / |v|, 1), with T the |v| at which s would be the highest score pruned
    weight      w = v · (1 − u³)^(1/3)
    pull        |g| · ln(8u)₊, the slope of the unnormalized entropy with C at 8 thresholds

The shrinkage, and the halved steps of a pruned weight, are those of Feather (Glentis Georgoulakis, Retsinas and
Maragos, BMVC 2023). A pull in proportion to the weight's own gradient stays a small part of it under any optimizer,
and is 0 where the task does not reach.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._magnitudes import as_float, floored
from .._running import blend
from ..layers._selection import Weight
from ..layers._shards import Shards, local
from ._patterns import Cut

_GRADIENT_POWER = 1 / 6  # ½ would be Optimal Brain Damage, whose noise makes weights come and go
_LEAST_RATIO = 1e-4  # of a weight's mean g² to its tensor's; above 1 the ratio is not trusted at all
_FORGETTING = 0.1
_PRUNED_PACE = 0.5
_REACH = 8.0  # C, in thresholds
_CACHED = 2**17  # weights that a CPU keeps close at hand from one operation to the next
_OWN_GRADIENT = 4.0  # in pulls: a gradient no larger may be the penalty's alone


class Sample(NamedTuple):
    """One step's gradient."""

    gradient: Tensor  # |g|
    reached: Tensor  # 1 where the task has a part in it
    mass: Tensor  # Σ w², there
    moment: Tensor  # Σ w²g², there


class Track:
    def __init__(self, weight: Weight, returns: bool) -> None:
        self.name, self.parameter = weight.name, weight.parameter
        parameter = self.parameter.detach()
        self.pruned = torch.zeros_like(parameter, dtype=torch.bool)
        self.pull = torch.zeros_like(parameter, dtype=torch.float32)
        self.gradient_square = local(self.pull).new_zeros(())  # the tensor's, weighted by w²
        self.gradient_ratio = torch.ones_like(self.pull)  # each weight's, over that
        wide = torch.promote_types(parameter.dtype, torch.float32)
        self.reserve = torch.zeros_like(parameter, dtype=wide) if returns else None
        self.threshold = torch.zeros_like(self.pull) if returns else None  # in each weight's own units

    def tensors(self) -> dict[str, Tensor]:
        return {f"{k}.{self.name}": v for k, v in vars(self).items() if isinstance(v, Tensor) and k != "parameter"}

    def penalty(self) -> Tensor:
        """Σ pull · |w|."""
        weight, pull = as_float(local(self.parameter)), local(self.pull)
        if weight.is_complex():
            return (pull * weight.abs()).sum()
        return torch.dot(pull.copysign(weight.detach()).flatten(), weight.flatten())  # half the passes of abs

    def add_penalty_gradient(self, scale: Tensor | float | None) -> None:
        if self.parameter.grad is not None:
            gradient = local(self.pull) * local(self.parameter).sgn()
            local(self.parameter.grad).add_(gradient if scale is None else gradient.mul_(scale))

    def hold_zeros(self) -> None:
        local(self.parameter).masked_fill_(local(self.pruned), 0)

    def absorb_step(self) -> None:
        """Pass the optimizer's step on to the dense weights, and give the model their shrunk form."""
        if self.reserve is not None:
            local(self.reserve).addcmul_(local(self.parameter), local(self.pruned), value=_PRUNED_PACE - 1)
            self._shrink()
        else:
            self.hold_zeros()

    def _shrink(self) -> None:
        tensors = [local(tensor) for tensor in (self.parameter, self.reserve, self.threshold, self.pruned)]
        whole = tensors[0]
        rows = len(whole) * _CACHED // max(whole.numel(), 1) if whole.is_cpu else len(whole)
        for weight, reserve, threshold, pruned in zip(*(tensor.split(max(rows, 1)) for tensor in tensors)):
            dense = reserve.add_(weight)
            size = dense.abs()
            cube = torch.div(threshold, floored(size, size), out=size).pow_(3)
            room = torch.sub(cube.new_ones(()), cube, out=cube)
            torch.mul(dense, floored(room, room).log_().div_(3).exp_(), out=weight)  # the cube root
            dense.sub_(weight.masked_fill_(pruned, 0))

    def sample(self, gradient: Tensor) -> Sample:
        reached = gradient.sub(local(self.pull), alpha=_OWN_GRADIENT).sign_().clamp_min_(0)
        size = local(self.parameter).abs().float().mul_(reached)
        norms = torch.stack([torch.linalg.vector_norm(size), torch.linalg.vector_norm(size.mul_(gradient))])
        return Sample(gradient, reached, *Shards([self.parameter])([norms.square()], "sum"))

    def learn(self, sample: Sample) -> None:
        mean_square = sample.moment / sample.mass  # weighted by w², or a tiny filter's huge gradient would rule it
        blend(self.gradient_square, mean_square, _FORGETTING)
        ratio = sample.gradient.square().div_(mean_square).nan_to_num_(1, 1)
        local(self.gradient_ratio).lerp_(ratio, sample.reached * _FORGETTING)

    def is_trained(self, sample: Sample | None) -> Tensor:
        """1 where the optimizer has made up for the shrinkage, and 0 where the task seldom reaches."""
        ever = (self.gradient_square > 0).float()
        return ever if sample is None else torch.where(sample.mass > 0, sample.reached, ever)

    def dense(self) -> Tensor:
        weight = local(self.parameter)
        return weight if self.reserve is None else weight + local(self.reserve)

    def score(self, usual_square: Tensor) -> Tensor:
        """``usual_square`` stands in if no gradient has reached the tensor yet."""
        square = torch.where(self.gradient_square > 0, self.gradient_square, usual_square.to(self.gradient_square))
        factor = local(self.gradient_ratio).clamp(_LEAST_RATIO, 1).log_().add_(square.log()).mul_(_GRADIENT_POWER)
        return factor.exp_().mul_(self.dense().abs()).nan_to_num_(0)

    def fade_reserve(self, share: float) -> None:
        """Of the pruned weights alone."""
        if self.reserve is not None:
            local(self.reserve).addcmul_(local(self.reserve), local(self.pruned), value=-share)

    def apply(self, cut: Cut, softness: Tensor | float) -> None:
        local(self.pruned).copy_(cut.pruned)
        if self.threshold is not None:
            torch.mul(self.dense().abs(), cut.nearness * softness, out=local(self.threshold))
            self._shrink()
        else:
            self.hold_zeros()

    def set_pull(self, cut: Cut, gradient: Tensor, strength: float) -> None:
        slope = cut.nearness.mul(_REACH).clamp_min_(1).log_().masked_fill_(cut.pruned, 0).mul_(strength)
        torch.mul(gradient, slope, out=local(self.pull))
