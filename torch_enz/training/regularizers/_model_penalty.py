"""A penalty over a model's weights."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..._utils._checks import check_choice, formerly
from ...measures._evaluation import evaluate, merge_locally
from ...measures._magnitudes import as_float
from ...penalties._base import FormulaPenalty
from ...penalties._separable import SeparablePenalty
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..layers._channels import joined, layer_channels, with_known_layout
from ..layers._selection import Selection, check_in_place, select_weights
from ..layers._shards import Shards, alike, gathered, local


class ModelPenalty(nn.Module):
    """A loss term over a model's weights: call it without arguments for a scalar.

    It only refers to the weights: they are not among its parameters or in its ``state_dict``. Tied weights
    count once and frozen ones not at all. Under FSDP2, build it after ``fully_shard``.

    Args:
        model: The network, plain or wrapped.
        penalty: A :class:`Penalty`, or any function or module that turns a tensor into a scalar. It is given all the
            weights as one flat vector or, under ``per_layer``, each tensor in its own shape. The library's penalties
            must have ``dim=None``. The default is the unnormalized entropy with C = 1.
        per_layer: Whether to sum the penalty of each tensor, in place of one penalty on all the weights as one vector.
        groups: ``"output"`` or ``"input"`` penalises the ℓ2 norms of those neurons or channels, and not single weights.
            ``group`` is another name for it.
        include: The parts of the network to select: names of modules or parameters (``*`` is a wildcard), module types,
            or a list of them. By default all are selected.
        exclude: The parts to leave out, in the same form.
        biases: Whether to take biases and other vectors too.
        norms: Whether to take the parameters of normalisation layers too.

    Raises:
        ValueError: If no weight is selected, or a name matches nothing.
        TypeError: If ``model`` is not a module, or ``penalty`` cannot be called on a tensor.

    Example:
        >>> layer = torch.nn.Linear(3, 2)
        >>> _ = torch.nn.init.ones_(layer.weight)
        >>> te.ModelPenalty(layer)().item()
        6.0
        >>> te.ModelPenalty(layer, lambda weight: weight.amax(1).sum(), per_layer=True)().item()
        2.0
    """

    @formerly(group="groups")
    def __init__(
        self,
        model: nn.Module,
        penalty: Callable[[Tensor], Tensor] | None = None,
        *,
        per_layer: bool = False,
        groups: str | None = None,
        include: Selection = None,
        exclude: Selection = None,
        biases: bool = False,
        norms: bool = False,
    ) -> None:
        super().__init__()
        check_choice("groups", groups, (None, "output", "input"))
        self.penalty = UnnormalizedEntropyPenalty(1.0) if penalty is None else _checked(penalty)
        self.per_layer = per_layer
        self.group = groups
        weights = select_weights(model, include, exclude, biases=biases, norms=norms)
        self._weights = weights if groups is None else with_known_layout(weights)
        layers = [] if groups is None else layer_channels(self._weights, groups)
        self._channels = joined(layers) if layers else None
        self._lengths = [layer.length for layer in layers]
        self._model = [model]  # in a list, so that it does not become a submodule

    def forward(self) -> Tensor:
        """Evaluate the penalty on the present weights.

        Returns:
            A scalar, on the device of the first weight. Multiply it by your λ and add it to the loss.

        Raises:
            RuntimeError: If a parameter has been replaced since this object was built.
            ValueError: If ``penalty`` does not return a scalar.
        """
        if not torch.compiler.is_compiling():
            check_in_place(self._model[0], self._weights)
        if not self._weights:
            return torch.zeros((), requires_grad=True, device=next(self._model[0].parameters()).device)
        whole: Sequence[Tensor] = [weight.parameter for weight in self._weights]
        apart = self.per_layer and not _adds_up(self.penalty)
        if self._channels is not None:
            whole = self._channels.norms().split(self._lengths) if apart else [self._channels.norms()]
        return merge_locally([self._value(vector) for vector in ([[t] for t in whole] if apart else [whole])], "sum")

    def _value(self, vector: Sequence[Tensor]) -> Tensor:
        penalty = self.penalty
        if isinstance(penalty, FormulaPenalty) and penalty._follows_formula:
            groups = [[vector[place] for place in places] for places in alike(vector)]
            parts = [[as_float(local(tensor)) for tensor in group] for group in groups]
            return evaluate(penalty._formula, parts, None, penalty.eps, Shards([group[0] for group in groups]))
        tensors = [as_float(gathered(tensor)).to(vector[0].device) for tensor in vector]
        value = penalty(tensors[0] if self.per_layer else torch.cat([tensor.flatten() for tensor in tensors]))
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"penalty must return a tensor that holds one number, got {found}")
        return value.reshape(())


def _checked(penalty: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    if isinstance(penalty, type) or not callable(penalty):
        raise TypeError(f"penalty must be an instance of a penalty, or a function of a tensor, got {penalty!r}")
    if isinstance(penalty, FormulaPenalty) and penalty.dim is not None:
        raise ValueError(f"penalty must have dim=None, got dim={penalty.dim}; use groups= for channels")
    return penalty


def _adds_up(penalty: Callable[[Tensor], Tensor]) -> bool:
    """Whether the penalty of several tensors as one vector is the sum of their penalties, which is faster to find."""
    return isinstance(penalty, SeparablePenalty) and penalty._follows_formula and not isinstance(penalty.scale, str)
