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
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import get_total_norm

from ....measures._evaluation import Vector
from ....measures._magnitudes import as_float, floored
from ..._hooks import Step
from ...layers._lowest import lowest
from ...layers._shards import Shards, alike, local
from .._controller import CountController, moving_goal
from ._blocks import Blocks, Entries
from ._copies import Copies

_SCALE = 2.5  # mean sizes; at 1 an input that merely needs large weights escapes the penalty, and stays for good
_SMALL = 0.25  # of the mean size; what is smaller counts in part
_RAMP = 0.6  # the fraction of the run in which the goal falls
_SEARCH = 0.85  # the fraction of the run in which zeros can still return
_LONGEST_INTERVAL = 8  # steps between counts, each of which costs a pass over the weights
_FEWEST_UPDATES = 500  # in a run, so that λ changes by a few percent at a time
_PATIENCE = 32  # steps in which the first gradient is looked for; after them, only every 32nd count looks for it
_MERGES = 10  # times that copies are looked for while the goal falls
_UNSETTLED = 3  # the first of those are left out: until then, sizes change by where they started
_CLOSING = 0.02  # the fraction of the run over which the number left is averaged, to judge the final choice
_LARGEST_MISS = 2  # if that number is off by this factor, the final choice is not the penalty's


class CountSearch(nn.Module):
    scale: Tensor
    left: Tensor

    def __init__(self, blocks: Blocks, count: int, steps: int, copies: Sequence[Copies]) -> None:
        super().__init__()
        self.blocks = blocks
        self.count = count
        self.steps = steps
        self.copies = copies
        self.total = sum(block.length for block in blocks)
        self.last_step = math.ceil(_SEARCH * steps)
        self.interval = min(max(steps // _FEWEST_UPDATES, 1), _LONGEST_INTERVAL)
        # Zeros return in the very step in which λ falls, so a proportional term would make them flicker in and out.
        self.controller = CountController(steps, signed=False)
        self.register_buffer("scale", torch.ones((), dtype=torch.float32))
        self.register_buffer("left", torch.tensor(self.total, dtype=torch.float32))  # a running mean
        self._kept: Tensor | None = None  # once the choice is final, a bit for each weight or group on this rank
        self.to(local(blocks[0].parameters[0]).device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of earlier releases hold the bits block by block, and no copies."""
        by_block = state.pop("kept", None)
        super().__setstate__({"copies": (), **state})
        if by_block is not None:
            self.load_kept(by_block)

    def is_due(self, taken: int) -> bool:
        """Whether what is left is counted after ``taken`` steps."""
        return taken == 0 or (taken - 1) % self.interval == 0

    def observe(self, step: Step, taken: int) -> None:
        """Learn from the gradients, and merge copies if that is due."""
        self.to(local(self.blocks[0].parameters[0]).device)
        number = -(-taken // self.interval)
        if taken < _PATIENCE or number % _PATIENCE == 0:
            self.controller.calibrate(step.unscaled(self._gradient_norm()) / self.total**0.5)
        ramp = _RAMP * self.steps
        for copies in self.copies if taken < ramp + self.interval else ():
            copies.observe(step, number)
            if int(_MERGES * taken / ramp) > max(int(_MERGES * (taken - self.interval) / ramp), _UNSETTLED):
                copies.merge(self.blocks[0].whole_sizes(), self.count)

    def steer(self, values: Vector, taken: int) -> None:
        """Count what is left of the weights or groups in ``values``, and correct the slope and the scale."""

        def size_sums(chunk: Tensor) -> Tensor:
            sizes = chunk.abs()
            return torch.stack([sizes.sum(), sizes.clamp_max_(small.to(sizes.device)).sum()]).float()

        goal = moving_goal(self.total, self.count, taken / (_RAMP * self.steps))
        for _ in range(1 if taken > 1 else 2):  # one pass needs the scale of the pass before
            small = floored(self.scale * (_SMALL * self.count / (_SCALE * goal)))
            mass, capped = values.reduce(size_sums, "sum")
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
        owners = [block.parameters[0] if isinstance(block, Entries) else own for block, own in zip(self.blocks, sizes)]
        dropped, _ = lowest(sizes, self.total - self.count, owners)
        self._kept = _pack(~torch.cat([mask.flatten().to(sizes[0].device) for mask in dropped]))
        nonzeros = [own.masked_fill_(mask, 0).count_nonzero() for own, mask in zip(sizes, dropped)]
        after = int(Shards(owners)(nonzeros, "sum"))
        left = self.left.item()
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

    @property
    def is_final(self) -> bool:
        return self._kept is not None

    def kept(self) -> Tensor:
        """The final choice: 1 or 0 for each weight or group on this rank."""
        assert self._kept is not None
        self._kept = self._kept.to(local(self.blocks[0].parameters[0]).device)
        return _unpack(self._kept, sum(block.own_length() for block in self.blocks))

    def kept_by_block(self) -> list[Tensor]:
        """The final choice as it is stored, or nothing before it is made."""
        lengths = [block.own_length() for block in self.blocks]
        return list(map(_pack, self.kept().split(lengths))) if self.is_final else []

    def load_kept(self, by_block: Sequence[Tensor]) -> None:
        flags = [_unpack(bits.cpu(), self.blocks[place].own_length()) for place, bits in enumerate(by_block)]
        self._kept = _pack(torch.cat(flags)) if flags else None

    def _gradient_norm(self) -> Tensor:
        gradients = [p.grad for block in self.blocks for p in block.parameters if p.grad is not None]
        if not gradients:
            return torch.zeros_like(self.scale)
        values = [local(gradient.coalesce().values() if gradient.is_sparse else gradient) for gradient in gradients]
        values = [as_float(value) if value.dtype == torch.float16 else value for value in values]  # against overflow
        kinds = alike(gradients)
        squares = [get_total_norm([values[place] for place in places]).square() for places in kinds]
        return Shards([gradients[places[0]] for places in kinds])(squares, "sum").sqrt().to(self.scale)


def _bits(device: torch.device) -> Tensor:
    return (1 << torch.arange(8, dtype=torch.uint8, device=device))[:, None]


def _pack(mask: Tensor) -> Tensor:
    """Bit k of the bytes holds the k-th eighth of the mask, so that unpacking runs along contiguous memory."""
    planes = nn.functional.pad(mask, (0, -len(mask) % 8)).view(8, -1)
    return (planes * _bits(mask.device)).sum(0, dtype=torch.uint8)


def _unpack(packed: Tensor, length: int) -> Tensor:
    return (packed & _bits(packed.device)).clamp_max_(1).flatten()[:length]
