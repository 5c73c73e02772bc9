"""A penalty over a model's weights."""

from collections.abc import Sequence

from torch import Tensor, nn

from .._checks import check_choice
from ..measures._magnitudes import as_float
from ..penalties._base import Penalty, check_penalty
from ..penalties._evaluation import evaluate, merge_locally
from ..penalties._unnormalized import UnnormalizedEntropyPenalty
from ._selection import Selection, Weight, select_weights
from ._shards import Layout, channel_norms, local, shard_of


class ModelPenalty(nn.Module):
    """A loss term over a model's weights: call it without arguments for a scalar.

    It only refers to the weights: they are not among its parameters or in its ``state_dict``. Tied weights
    count once and frozen ones not at all. Under FSDP2, build it after ``fully_shard``.

    Args:
        model: The network, plain or wrapped.
        penalty: By default the unnormalized entropy with C = 1.
        per_layer: Sum the penalty of each tensor, in place of one penalty on all the weights as one vector.
        group: ``"output"`` or ``"input"`` penalises the ℓ2 norms of those neurons or channels.
        include, exclude: Names of modules or parameters (``*`` is a wildcard), module types, or lists of them.
        biases, norms: Also take biases and other vectors, or the parameters of normalisation layers.

    Example:
        >>> layer = torch.nn.Linear(3, 2)
        >>> _ = torch.nn.init.ones_(layer.weight)
        >>> te.ModelPenalty(layer)().item()
        6.0
    """

    def __init__(
        self,
        model: nn.Module,
        penalty: Penalty | None = None,
        *,
        per_layer: bool = False,
        group: str | None = None,
        include: Selection = None,
        exclude: Selection = None,
        biases: bool = False,
        norms: bool = False,
    ) -> None:
        super().__init__()
        check_choice("group", group, (None, "output", "input"))
        self.penalty = UnnormalizedEntropyPenalty(1.0) if penalty is None else check_penalty(penalty)
        if self.penalty.dim is not None:
            raise ValueError(f"penalty must have dim=None, got dim={self.penalty.dim}; use group= for channels")
        self.per_layer = per_layer
        self.group = group
        self._weights = select_weights(model, include, exclude, biases=biases, norms=norms)

    def forward(self) -> Tensor:
        vectors = [[weight] for weight in self._weights] if self.per_layer else [self._weights]
        return merge_locally([penalise(self.penalty, weights, self.group) for weights in vectors], "sum")


def penalise(penalty: Penalty, weights: Sequence[Weight], group: str | None) -> Tensor:
    """The penalty of ``weights`` taken as one vector, of entries or of channel norms."""
    if group is not None:
        return evaluate(penalty, [group_norms(weight, group) for weight in weights], None)
    parameters = [weight.parameter for weight in weights]
    return evaluate(penalty, [as_float(local(p)) for p in parameters], None, Layout(parameters))


def group_norms(weight: Weight, group: str) -> Tensor:
    parameter = weight.parameter
    axis = weight.output_axis if group == "output" or parameter.ndim < 2 else 1 - weight.output_axis
    length = parameter.shape[axis] if parameter.ndim else 1
    return channel_norms(local(parameter), length, axis, shard_of(parameter))
