"""What ``Sparsifier`` keeps for each parameter, and the equations that update it for all parameters at once.

The model holds w, and the optimizer trains it. The latent weight is v = w + offset. With g the task's gradient:

    score       s = |v| · (mean g²)^(1/6), the mean taken over the steps that reach the weight
    threshold   T, the |v| at which s would be the highest score that is pruned
    weight      w = v · (1 − (T / |v|)³)^(1/3) where |v| > T, and 0 elsewhere

The thresholds are set every few steps, and a weight may cross its own in any step. The shrinkage and the
straight-through updates are those of Feather (Glentis Georgoulakis, Retsinas and Maragos, BMVC 2023).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._chunks import in_chunks
from ..._utils._running import blend
from ...measures._magnitudes import floored
from ..layers._selection import Weight
from ..layers._shards import across, for_each, is_distributed, local, shard_of
from ._patterns import Mask

_GRADIENT_POWER = 1 / 6  # ½ would be Optimal Brain Damage, whose noise makes weights come and go
_LEAST_RATIO = 1e-4  # of a weight's mean g² to its tensor's; above 1 the ratio is not trusted at all
_FORGETTING = 0.03  # faster, and the thresholds of the weights that stay would jitter
# Each tensor's name in a stored state, and the value that it starts at.
_STORED = {
    "pruned": ("pruned", False),
    "gradient_square": ("gradient_square", 0),
    "gradient_ratio": ("gradient_ratio", 1),
    "offset": ("reserve", 0),
    "threshold": ("threshold", 0),
}


class ParameterState:
    """Until :meth:`allocate`, the statistics are constants that take no memory."""

    def __init__(self, weight: Weight, regrows: bool) -> None:
        self.name = weight.name
        self.parameter = weight.parameter
        self.pruned = torch.zeros_like(self.parameter.detach(), dtype=torch.bool)  # when the thresholds were last set
        self.gradient_square = local(self.pruned).new_zeros((), dtype=torch.float32)  # the tensor's, weighted by w²
        self.gradient_ratio = self._constant(1, torch.float32)  # each weight's, over that
        self.offset = self._constant(0, torch.promote_types(self.parameter.dtype, torch.float32)) if regrows else None
        self.threshold = self._constant(0, torch.float32) if regrows else None

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Pickles of earlier releases also hold the weights of a penalty."""
        vars(self).update(state)
        vars(self).pop("l1_weight", None)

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

    def follow_device(self) -> None:
        if self.pruned.device == (device := self.parameter.device):
            return
        for name, (_, first) in _STORED.items():
            if (tensor := getattr(self, name)) is not None:
                setattr(self, name, self._constant(first, tensor.dtype) if is_constant(tensor) else tensor.to(device))

    def tensors(self) -> dict[str, Tensor]:
        stored = ((key, getattr(self, name)) for name, (key, _) in _STORED.items())
        return {f"{key}.{self.name}": tensor for key, tensor in stored if tensor is not None}


States = Sequence[ParameterState]


class Sample(NamedTuple):
    """One step's gradients. The sums, one for each tensor, run over the entries that the task reaches."""

    gradients: list[Tensor]
    masses: Tensor  # Σ w²
    moments: Tensor  # Σ w²g²


def is_constant(tensor: Tensor) -> bool:
    """Whether all the entries share one place in memory."""
    return not is_distributed(tensor) and tensor.numel() > 1 and tensor.untyped_storage().nbytes() == tensor.itemsize


def hold_zeros(states: States) -> None:
    for weight, pruned in in_chunks(*_columns(states, "parameter", "pruned"), written=1):
        weight.masked_fill_(pruned, 0)


def absorb_step(states: States, may_cross: bool) -> None:
    """Pass the optimizer's step on to the latent weights, and give the model their shrunk form."""
    columns = _columns(states, "parameter", "offset", "threshold", *([] if may_cross else ["pruned"]))
    for chunks in in_chunks(*columns, written=2):
        _shrink(*chunks)


def sample_of(states: States, gradients: list[Tensor]) -> Sample:
    def own_sums(weight: Tensor, gradient: Tensor) -> Tensor:
        terms = torch.stack([gradient.sgn(), gradient]).abs().float().mul_(weight.abs())
        return torch.linalg.vector_norm(terms.view(2, -1), dim=1)

    sums = []
    for state, gradient in zip(states, gradients):
        norms = [own_sums(*chunks) for chunks in in_chunks([local(state.parameter)], [gradient])]
        sums.append(across(torch.stack(norms).square().sum(0), shard_of(state.parameter)))
    return Sample(gradients, *_stacked(sums).T)


def learn(states: States, sample: Sample) -> None:
    """Update the running means of g²."""
    mean_squares = sample.moments / sample.masses  # weighted by w², or a tiny filter's huge gradient would rule them
    squares = gradient_squares(states)
    blend(squares, mean_squares, _FORGETTING)
    torch._foreach_copy_([state.gradient_square for state in states], list(squares))
    columns = (
        *_columns(states, "gradient_ratio"),
        sample.gradients,
        for_each(mean_squares, [state.parameter for state in states]),
    )
    for ratio, gradient, mean_square in in_chunks(*columns, written=1):
        size = gradient.abs().float()
        ratio.lerp_(size.square().div_(mean_square).nan_to_num_(1, 1), size.sign_().mul_(_FORGETTING))


def gradient_squares(states: States) -> Tensor:
    """Each tensor's mean g², which is 0 if no gradient has reached it."""
    return _stacked([state.gradient_square for state in states])


def decay(states: States, name: str, masks: Sequence[Tensor], fraction: float) -> None:
    """Take a fraction off the masked entries of each state's tensor of this name."""
    for values, mask in in_chunks(*_columns(states, name), list(map(local, masks)), written=1):
        values.addcmul_(values, mask, value=-fraction)


def scores_of(states: States) -> list[Tensor]:
    """They take the place of the thresholds, which are about to be set anew."""
    squares = gradient_squares(states)
    usual = (squares.sum() / squares.count_nonzero()).nan_to_num(1)  # for a tensor that no gradient has reached
    log_squares = for_each(squares.where(squares > 0, usual).log(), [state.parameter for state in states])
    scores = [local(torch.empty_like(s.gradient_ratio) if s.threshold is None else s.threshold) for s in states]
    columns = _columns(states, "gradient_ratio", "parameter", "offset")
    for score, log_square, ratio, weight, *offset in in_chunks(scores, log_squares, *columns, written=1):
        torch.clamp(ratio, _LEAST_RATIO, 1, out=score).log_().add_(log_square).mul_(_GRADIENT_POWER).exp_()
        score.mul_((weight + offset[0] if offset else weight).abs()).nan_to_num_(0)
    return scores


def take_masks(states: States, masks: Sequence[Mask]) -> None:
    torch._foreach_copy_([local(state.pruned) for state in states], [mask.pruned for mask in masks])


def set_thresholds(states: States, masks: Sequence[Mask], softness: float, last_sample: Sample | None) -> None:
    """From the scores to the thresholds, and from those to the weights. Those that stay are shrunk by ``softness``.

    In the last pruning step, shrink only the weights that have received gradients: the others cannot be trained back.
    """
    trained = [] if last_sample is None else [_trained(states, last_sample)]
    columns = _columns(states, "parameter", "offset", "threshold", "pruned")
    bars = [mask.bar.to(weight.device) for mask, weight in zip(masks, columns[0])]
    for weight, offset, threshold, pruned, bar, *gradient in in_chunks(*columns, bars, *trained, written=3):
        shrinks = softness * (gradient[0] != 0) if gradient else softness
        # A protected weight has an infinite score, and so no threshold. One that is pruned at 0 stays there for now.
        torch.div(bar, threshold, out=threshold).mul_((weight + offset).abs()).mul_(torch.where(pruned, 1.0, shrinks))
        threshold.masked_fill_(threshold.isnan() & pruned, math.inf).nan_to_num_(0, math.inf)
        _shrink(weight, offset, threshold, pruned)


def _trained(states: States, sample: Sample) -> list[Tensor]:
    """Nonzero where this step reached a weight; or, if it left out the whole tensor, where any step reached that."""
    earlier = for_each((gradient_squares(states) > 0) & (sample.masses == 0), [state.parameter for state in states])
    return [gradient.logical_or(own) for gradient, own in zip(sample.gradients, earlier)]


def _shrink(weight: Tensor, offset: Tensor, threshold: Tensor, pruned: Tensor | None = None) -> None:
    latent = offset.add_(weight)
    size = latent.abs()
    cube = torch.div(threshold, floored(size, size), out=size).clamp_max_(1).pow_(3)
    room = torch.sub(cube.new_ones(()), cube, out=cube)
    # The cube root. On a CPU a power takes several times as long, and so does the logarithm of 0.
    torch.mul(latent, floored(room).log_().div_(3).exp_().mul_(room.sign_()), out=weight)
    if pruned is not None:
        weight.masked_fill_(pruned, 0)
    latent.sub_(weight)


def _columns(states: States, *names: str) -> list[list[Tensor]]:
    """For each of these attributes that the states have, this rank's part of it in each."""
    present = [name for name in names if not states or getattr(states[0], name) is not None]
    return [[local(getattr(state, name)) for state in states] for name in present]


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack([tensor.to(tensors[0].device) for tensor in tensors])
