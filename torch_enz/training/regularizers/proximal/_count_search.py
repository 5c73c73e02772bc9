"""The strength and the scale that leave a stated number of nonzero weights or groups.

The goal falls from all of them to the count, on a logarithmic scale, and the controller steers the penalty's slope
λ / C so that the number that are left follows it. Gradient noise keeps lifting zeros a little. Counted in full, they
would take the places of useful weights, so the number left is Σ min(size / s, 1), with s a quarter of Σ size / goal.

The scale is C = 2.5 · Σ size / count. Early in the run that is far above every size, and the entropy acts much like
L1. It ends at 2.5 times the mean of the sizes that are left, where the largest are hardly shrunk. Fewer than ``count``
sizes can ever exceed it and escape the penalty.

Late in the run the ``count`` largest are kept. They train on without a penalty, and the others are held at zero.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ....measures._evaluation import merge_locally
from ....measures._magnitudes import as_float, floored
from ...layers._lowest import lowest
from .._controller import CountController, moving_goal
from ._blocks import Block

_SCALE = 2.5  # mean sizes; at 1 an input that merely needs large weights escapes the penalty, and stays for good
_SMALL = 0.25  # of the mean size; what is smaller counts in part
_RAMP = 0.6  # the fraction of the run in which the goal falls
_SEARCH = 0.85  # the fraction of the run in which zeros can still return
_LONGEST_INTERVAL = 8  # steps between counts, each of which costs a pass over the weights
_FEWEST_UPDATES = 500  # in a run, so that λ changes by a few percent at a time
_CLOSING = 0.02  # the fraction of the run over which the number left is averaged, to judge the final choice
_LARGEST_MISS = 2  # if that number is off by this factor, the final choice is not the penalty's


class CountSearch(nn.Module):
    scale: Tensor
    left: Tensor

    def __init__(self, blocks: Sequence[Block], count: int, steps: int) -> None:
        super().__init__()
        self.blocks, self.count, self.steps = blocks, count, steps
        self.total = sum(block.length for block in blocks)
        self.last_step = math.ceil(_SEARCH * steps)
        self.interval = min(max(steps // _FEWEST_UPDATES, 1), _LONGEST_INTERVAL)
        # Zeros return in the very step in which λ falls, so a proportional term would make them flicker in and out.
        self.controller = CountController(steps, signed=False)
        self.register_buffer("scale", torch.ones((), dtype=torch.float32))
        self.register_buffer("left", torch.tensor(self.total, dtype=torch.float32))  # a running mean
        self.kept: list[Tensor] = []  # for each block one bit a weight or group, once the choice is final

    def steer(self, step: int, compiled: bool) -> None:
        """After a proximal step, count what is left if that is due, and correct the slope and the scale."""
        updates, remainder = divmod(step - 1, self.interval)
        if remainder:
            return
        self.controller.calibrate(self._gradient_norm() / self.total**0.5)
        goal = moving_goal(self.total, self.count, step / (_RAMP * self.steps))
        for _ in range(1 if updates else 2):  # one pass needs the scale of the pass before
            small = floored(self.scale * (_SMALL * self.count / (_SCALE * goal)))
            mass, capped = merge_locally([block.size_sums(small, compiled) for block in self.blocks], "sum")
            self.scale.copy_(torch.where(mass > 0, floored(mass * (_SCALE / self.count)), self.scale))
        left = capped / small
        self.controller.update(left, goal, self.interval)
        self.left.lerp_(left, min(self.interval / (_CLOSING * self.steps), 1))

    def choose(self) -> list[str]:
        """Keep the largest for good, and return the checks that this choice fails.

        The optimizer has just moved the zeros, and no proximal step has followed. So if too few were left, those
        that it moved furthest are taken.
        """
        sizes = [block.sizes().float().nan_to_num_(math.inf) for block in self.blocks]
        dropped, _ = lowest(sizes, self.total - self.count, sizes)
        self.kept = [_pack(~mask.flatten()) for mask in dropped]
        self.hold()
        left, after = self.left.item(), sum(int(block.sizes().count_nonzero()) for block in self.blocks)
        if not math.isfinite(left):
            return ["the weights are not finite. The training has diverged: lower the learning rate"]
        problems = []
        if left > _LARGEST_MISS * self.count or (left < self.count / _LARGEST_MISS and self.controller.strength > 0):
            problems.append(
                f"the penalty had left about {left:.0f} weights or groups for count={self.count}. The largest were"
                " kept, and the model may be poor. Raise steps, or the learning rate if that is low"
            )
        if after < self.count:
            problems.append(
                f"only {after} are nonzero for count={self.count}, since the other weights get no gradient. Lower"
                " count, or check that the loss uses them"
            )
        return problems

    def hold(self) -> None:
        for place, block in enumerate(self.blocks):
            self.kept[place] = self.kept[place].to(block.parameters[0].device)
            block.restrict(_unpack(self.kept[place], block.length))

    def _gradient_norm(self) -> Tensor:
        gradients = [p.grad for block in self.blocks for p in block.parameters if p.grad is not None]
        values = [as_float(g.coalesce().values() if g.is_sparse else g) for g in gradients]
        norms = [torch.linalg.vector_norm(value).to(self.scale) for value in values]
        return torch.linalg.vector_norm(torch.stack([torch.zeros_like(self.scale), *norms]))


def _bits(device: torch.device) -> Tensor:
    return (1 << torch.arange(8, dtype=torch.uint8, device=device))[:, None]


def _pack(mask: Tensor) -> Tensor:
    """Bit k of the bytes holds the k-th eighth of the mask, so that unpacking runs along contiguous memory."""
    planes = nn.functional.pad(mask, (0, -len(mask) % 8)).view(8, -1)
    return (planes * _bits(mask.device)).sum(0, dtype=torch.uint8)


def _unpack(packed: Tensor, length: int) -> Tensor:
    return (packed & _bits(packed.device)).clamp_max_(1).flatten()[:length]
