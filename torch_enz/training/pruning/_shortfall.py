"""Count the zeros that the model really has, and say why it is not what the caller asked for."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from ..layers._channels import listed
from ..layers._shards import Shards, local
from ._parameter_state import gradient_squares
from ._run import PruningRun

TOLERANCE = 0.005  # of the sparsity: a smaller shortfall does not show in a rounded percentage


def zero_fraction(tensors: Sequence[Tensor]) -> float:
    if not tensors:
        return 0.0
    nonzeros = Shards(tensors)([local(tensor).count_nonzero() for tensor in tensors], "sum")
    return 1 - int(nonzeros) / sum(tensor.numel() for tensor in tensors)


def warn_of_shortfall(run: PruningRun, knows_optimizer: bool) -> None:
    """Once the zeros are final."""
    pruned = [state.parameter for state in run.states]
    untrained = run.untrained
    if (
        untrained
        and (whole := zero_fraction(pruned + [w.parameter for w in untrained])) < zero_fraction(pruned) - TOLERANCE
    ):
        warnings.warn(
            f"the sparsity of the selected weights is only {whole:.1%}, since those that are frozen or that the"
            f" optimizer does not train stay dense: {listed([weight.name for weight in untrained])}. Train them, or"
            " exclude them to silence this. Under LoRA only the adapters are pruned, and the merged model is dense:"
            " calibrate it after merging",
            stacklevel=2,
        )
    if not knows_optimizer and run.states:
        reached = gradient_squares(run.states) > 0
        idle = [state.name for state, own in zip(run.states, reached.tolist()) if not own]
        if 0 < len(idle) < len(run.states):
            warnings.warn(
                f"no gradient reached these weights, so they were pruned by magnitude alone: {listed(idle)}. If they"
                " must stay as they are, as a teacher's must, pass optimizer= or exclude them",
                stacklevel=2,
            )
