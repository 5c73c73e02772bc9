"""Find inputs that are copies of each other, and move the weights of one onto the other.

The loss does not care how two copies share their weight, and the penalty hardly does while both are small. So both
would stay, and take the place of an input that is needed.

If input j is c times input i, every gradient of its weights is c times the other's. Each input has a sketch: a few
sums of the changes in its gradient from step to step. The squared sine d of the angle between two sketches measures
what j has that i lacks. It is taken relative to that between i and all inputs, since whatever moves all gradients at
once, such as a mean that the inputs share, makes all angles small. Merging j into i is then

    wᵢ ← wᵢ + c·wⱼ        wⱼ ← 0

which costs about (1 − ρ²)·‖wⱼ‖² of the loss, for a correlation ρ. That factor is d where gradients are noisy, and
about √d where they are not. A merge is made only if √d·‖wⱼ‖² is below the squared size of the first group that the
count has no room for. A merge that was wrong gives j a large gradient, so that it grows back, and it sets the two
sketches apart for good.

Of two copies that are not exact, the optimizer slowly shifts weight to the better one. So the one stays that would be
larger if both went on growing or shrinking as they have since the last call.
"""

import torch
from torch import Tensor

from ...._utils._numerics import widest
from ....measures._magnitudes import as_float, floored
from ..._hooks import Step
from ...layers._shards import gathered, local, own_part, shard_of

_SKETCH = 32  # sums for each input
_FORESIGHT = 10  # intervals between calls, over which the change of a size is carried on
_FURTHEST = 0.05  # the largest d of a copy: a correlation of 0.975
_COMPARED = 1024  # the largest inputs are compared in pairs


class Copies:
    """Of one weight, whose inputs run along ``axis``. ``groups`` holds the number of each input's group."""

    def __init__(self, parameter: Tensor, axis: int, groups: Tensor) -> None:
        self._parameter = parameter
        self._axis = axis
        self._groups = groups
        zeros = local(parameter).new_zeros(len(groups), dtype=torch.float32)
        self.tensors = {
            "last": zeros,
            "sketch": zeros.new_zeros(len(groups), _SKETCH),
            "sizes": zeros.clone(),
        }

    def observe(self, step: Step, number: int) -> None:
        """Take in the present gradient, which is the ``number``-th that is observed."""
        if self._parameter.grad is None:
            return
        gradient = step.unscaled(self._by_input(gathered(self._parameter.grad).to_dense()).float())
        self.tensors = {name: tensor.to(gradient.device) for name, tensor in self.tensors.items()}
        last, sketch, _ = self.tensors.values()
        # The outputs are mixed irregularly, since under a softmax their gradients add up to 0.
        mixed = (gradient * torch.arange(gradient.shape[1], device=gradient.device).square().cos()).sum(1)
        mixed = mixed.where(mixed.isfinite(), last)
        sketch[:, number % _SKETCH] += (mixed - last) * (last != 0)
        last.copy_(mixed)

    def merge(self, sizes: Tensor, count: int) -> None:
        """``sizes`` are those of all groups, of which ``count`` will stay. The first call only notes them."""
        device = local(self._parameter).device
        groups = self._groups.to(device, non_blocking=True)
        sizes = sizes.to(device)
        first_left_out = sizes.topk(count + 1).values[-1]
        inputs = sizes[groups].argsort(descending=True, stable=True)[:_COMPARED]
        groups = groups[inputs]
        size = sizes[groups]
        sketch = self.tensors["sketch"].to(device, widest(device))[inputs]
        products = sketch @ sketch.T
        squares = floored(products.diagonal())
        distance = _relative_distances(products / squares.sqrt() / squares.sqrt()[:, None])

        before = self.tensors["sizes"][inputs]
        rank = (size + _FORESIGHT * (size - before)).argsort(descending=True, stable=True).argsort()
        has_place = (size >= first_left_out) & (before > 0)
        least, nearest = distance.where((groups != groups[:, None]) & has_place & has_place[:, None], torch.inf).min(1)
        places = torch.arange(len(inputs), device=device)
        is_cheap = (least < _FURTHEST) & (least.sqrt() * size**2 < first_left_out**2)
        moves = is_cheap & (nearest[nearest] == places) & (rank[nearest] < rank)  # more copies take several calls
        chosen = moves[:, None] & (nearest[:, None] == places)
        self.tensors["sizes"].copy_(sizes[self._groups.to(device, non_blocking=True)])

        whole = gathered(self._parameter).detach().clone()
        by_input = whole.movedim(self._axis, 0)
        weights = self._by_input(whole)[inputs].to(sketch.dtype)
        weights = weights * ~moves[:, None] + (products / squares).where(chosen, 0).T @ weights
        by_input[inputs] = weights.to(whole.dtype).view(len(inputs), *by_input.shape[1:])
        local(self._parameter).copy_(own_part(whole, shard_of(self._parameter)))

    def _by_input(self, tensor: Tensor) -> Tensor:
        return as_float(tensor).movedim(self._axis, 0).reshape(len(self._groups), -1)


def _relative_distances(cosines: Tensor) -> Tensor:
    """Each pair's squared sine, over the smaller of the two inputs' mean ones. Inputs with no sketch do not count."""
    distance = (1 - cosines.square()).clamp_min(0)
    seen = cosines.diagonal()
    usual = floored((distance * seen).sum(1) / (seen.sum() - 1).clamp_min(1))
    return distance / usual.minimum(usual[:, None])
