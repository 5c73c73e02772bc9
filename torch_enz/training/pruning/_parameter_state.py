"""What ``Sparsifier`` keeps for one parameter, and the equations that update it.

The model holds w, and the optimizer trains it. The latent weight is v = w + offset. With g the task's gradient:

    score       s = |v| · (mean g²)^(1/6), the mean taken over the steps that reach the weight
    nearness    u = min(T / |v|, 1), with T the |v| at which s would be the highest score pruned
    weight      w = v · (1 − u³)^(1/3)
    L1 weight   |g| · ln(8u)₊, the slope of the unnormalized entropy with C at 8 thresholds

The shrinkage, and the halved straight-through updates of a pruned weight, are those of Feather (Glentis Georgoulakis,
Retsinas and Maragos, BMVC 2023). An L1 weight in proportion to the entry's own gradient stays a small part of it under
any optimizer, and is 0 where the task does not reach.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._running import blend
from ...measures._magnitudes import as_float, floored
from ..layers._selection import Weight
from ..layers._shards import Shards, is_distributed, local
from ._patterns import Mask, row_chunks

_GRADIENT_POWER = 1 / 6  # ½ would be Optimal Brain Damage, whose noise makes weights come and go
_LEAST_RATIO = 1e-4  # of a weight's mean g² to its tensor's; above 1 the ratio is not trusted at all
_FORGETTING = 0.1
_PRUNED_PACE = 0.5
_REACH = 8.0  # C, in thresholds
_OWN_GRADIENT = 4.0  # in L1 weights: a gradient no larger may be the penalty's alone
# Each tensor's name in a stored state, and the value that it starts at.
_STORED = {
    "pruned": ("pruned", False),
    "l1_weight": ("pull", 0),
    "gradient_square": ("gradient_square", 0),
    "gradient_ratio": ("gradient_ratio", 1),
    "offset": ("reserve", 0),
    "threshold": ("threshold", 0),
}


class Sample(NamedTuple):
    """One step's gradient. The sums run over the entries that the task reaches."""

    gradient: Tensor
    mass: Tensor  # Σ w²
    moment: Tensor  # Σ w²g²


class ParameterState:
    """Until :meth:`allocate`, the statistics are constants that take no memory."""

    def __init__(self, weight: Weight, regrows: bool) -> None:
        self.name, self.parameter = weight.name, weight.parameter
        self.pruned = torch.zeros_like(self.parameter.detach(), dtype=torch.bool)
        self.l1_weight = torch.zeros_like(self.pruned, dtype=torch.float32)  # at once: a compiled penalty holds it
        self.gradient_square = local(self.l1_weight).new_zeros(())  # the tensor's, weighted by w²
        self.gradient_ratio = self._constant(1, torch.float32)  # each weight's, over that
        self.offset = self._constant(0, torch.promote_types(self.parameter.dtype, torch.float32)) if regrows else None
        self.threshold = self._constant(0, torch.float32) if regrows else None  # in each weight's own units

    def _constant(self, value: float, dtype: torch.dtype) -> Tensor:
        if is_distributed(self.pruned):
            return torch.full_like(self.pruned, value, dtype=dtype)
        return self.pruned.new_full((), value, dtype=dtype).expand(self.pruned.shape)

    def allocate(self) -> None:
        for name in _STORED:
            if (tensor := getattr(self, name)) is not None and is_constant(tensor):
                setattr(self, name, torch.empty_like(self.pruned, dtype=tensor.dtype).copy_(tensor))

    def release(self) -> None:
        """Keep the mask alone."""
        for name, (_, first) in _STORED.items():
            if name != "pruned" and (tensor := getattr(self, name)) is not None and tensor.ndim:
                setattr(self, name, self._constant(first, tensor.dtype))

    def tensors(self) -> dict[str, Tensor]:
        stored = ((key, getattr(self, name)) for name, (key, _) in _STORED.items())
        return {f"{key}.{self.name}": tensor for key, tensor in stored if tensor is not None}

    def penalty(self) -> Tensor:
        """Σ (L1 weight) · |w|."""
        weight, l1_weight = as_float(local(self.parameter)), local(self.l1_weight)
        if weight.is_complex():
            return (l1_weight * weight.abs()).sum()
        return torch.dot(l1_weight.copysign(weight.detach()).flatten(), weight.flatten())  # half the passes of abs

    def add_penalty_gradient(self, scale: Tensor | None) -> None:
        if self.parameter.grad is not None:
            for gradient, l1_weight, weight in _chunks(self.parameter.grad, self.l1_weight, self.parameter):
                gradient.addcmul_(l1_weight if scale is None else l1_weight * scale, weight.sgn())

    def hold_zeros(self) -> None:
        local(self.parameter).masked_fill_(local(self.pruned), 0)

    def absorb_step(self) -> None:
        """Pass the optimizer's step on to the latent weights, and give the model their shrunk form."""
        if self.offset is None or self.threshold is None:
            return self.hold_zeros()
        for weight, offset, threshold, pruned in _chunks(self.parameter, self.offset, self.threshold, self.pruned):
            _shrink(weight, offset.addcmul_(weight, pruned, value=_PRUNED_PACE - 1), threshold, pruned)

    def sample(self, gradient: Tensor) -> Sample:
        sums = self.gradient_square.new_zeros(2)
        for weight, size, reached in self._gradient_chunks(gradient, self.parameter):
            weight = weight.abs().float().mul_(reached)
            sums += torch.stack([torch.linalg.vector_norm(weight), torch.linalg.vector_norm(weight * size)]).square()
        return Sample(gradient, *Shards([self.parameter])([sums], "sum"))

    def learn(self, sample: Sample) -> None:
        mean_square = sample.moment / sample.mass  # weighted by w², or a tiny filter's huge gradient would rule it
        blend(self.gradient_square, mean_square, _FORGETTING)
        for ratio, size, reached in self._gradient_chunks(sample.gradient, self.gradient_ratio):
            ratio.lerp_(size.square_().div_(mean_square).nan_to_num_(1, 1), reached.mul_(_FORGETTING))

    def _gradient_chunks(self, gradient: Tensor, beside: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Chunks of ``beside``, of |g|, and of 1 where the task has a part in g."""
        for other, own, l1_weight in _chunks(beside, gradient, self.l1_weight):
            yield other, (size := own.abs().float()), _reached(size, l1_weight)

    def score(self, usual_square: Tensor, decay: float) -> Tensor:
        """First the pruned latent weights lose the fraction ``decay``. The scores take the place of the thresholds.

        ``usual_square`` stands in if no gradient has reached the tensor yet.
        """
        square = torch.where(self.gradient_square > 0, self.gradient_square, usual_square.to(self.gradient_square))
        scores = local(torch.empty_like(self.l1_weight) if self.threshold is None else self.threshold)
        for score, ratio, weight, pruned, *offset in _chunks(
            scores, self.gradient_ratio, self.parameter, self.pruned, self.offset
        ):
            latent = weight + offset[0].addcmul_(offset[0], pruned, value=-decay) if offset else weight
            torch.clamp(ratio, _LEAST_RATIO, 1, out=score).log_().add_(square.log()).mul_(_GRADIENT_POWER).exp_()
            score.mul_(latent.abs()).nan_to_num_(0)
        return scores

    def apply(self, mask: Mask, sample: Sample | None, softness: float, strength: float, final: bool) -> None:
        """Take on a new mask, with the thresholds and the L1 weights that go with it."""
        local(self.pruned).copy_(mask.pruned)
        gradient = self._constant(0, torch.float32) if sample is None else sample.gradient
        tensors = (
            mask.nearness.expand(local(self.pruned).shape),
            gradient,
            self.l1_weight,
            self.parameter,
            self.pruned,
        )
        for nearness, own, l1_weight, weight, pruned, *latent in _chunks(*tensors, self.offset, self.threshold):
            size = own.abs().float()
            # At the end, shrinkage stays only where the optimizer has had the steps to make up for it.
            trained = self._trained(sample, _reached(size, l1_weight)) if final else 1
            torch.mul(nearness, _REACH, out=l1_weight).clamp_min_(1).log_().masked_fill_(pruned, 0).mul_(
                size.mul_(strength)
            )
            if latent:
                offset, threshold = latent
                torch.mul((weight + offset).abs(), nearness * (softness * trained), out=threshold)
                _shrink(weight, offset, threshold, pruned)
            else:
                weight.masked_fill_(pruned, 0)

    def _trained(self, sample: Sample | None, reached: Tensor) -> Tensor:
        ever = (self.gradient_square > 0).float()
        return ever if sample is None else torch.where(sample.mass > 0, reached, ever)


def is_constant(tensor: Tensor) -> bool:
    """Whether all the entries share one place in memory."""
    return not is_distributed(tensor) and tensor.numel() > 1 and tensor.untyped_storage().nbytes() == tensor.itemsize


def _chunks(*tensors: Tensor | None) -> Iterator[tuple[Tensor, ...]]:
    """Of this rank's part of those that are not None."""
    return row_chunks(*(local(tensor) for tensor in tensors if tensor is not None))


def _reached(size: Tensor, l1_weight: Tensor) -> Tensor:
    return size.sub(l1_weight, alpha=_OWN_GRADIENT).sign_().clamp_min_(0)


def _shrink(weight: Tensor, offset: Tensor, threshold: Tensor, pruned: Tensor) -> None:
    latent = offset.add_(weight)
    size = latent.abs()
    cube = torch.div(threshold, floored(size, size), out=size).pow_(3)
    room = torch.sub(cube.new_ones(()), cube, out=cube)
    torch.mul(latent, floored(room, room).log_().div_(3).exp_(), out=weight)  # the cube root
    latent.sub_(weight.masked_fill_(pruned, 0))
