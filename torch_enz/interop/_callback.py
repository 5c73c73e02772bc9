"""What the callbacks of all trainers share."""

import math
import warnings
from typing import Any

from torch import nn

from ..training.layers._selection import Selection
from ..training.pruning._sparsifier import Sparsifier


class SparsifierDriver:
    """Holds the settings of a :class:`Sparsifier` until the trainer knows the model and the number of steps."""

    def __init__(
        self,
        sparsity: float,
        *,
        pattern: str = "unstructured",
        include: Selection = None,
        exclude: Selection = None,
        example_inputs: Any = None,
    ) -> None:
        self._sparsity = sparsity
        self._options = {"pattern": pattern, "include": include, "exclude": exclude, "example_inputs": example_inputs}
        self._sparsifier: Sparsifier | None = None

    @property
    def sparsifier(self) -> Sparsifier:
        """For ``compact`` and ``apply_to``, once training has begun."""
        if self._sparsifier is None:
            raise RuntimeError("there is no Sparsifier until training begins")
        return self._sparsifier

    def _begin(self, model: nn.Module, steps: float, taken: int, state: Any) -> None:
        if not 0 < steps < math.inf:
            raise ValueError("the length of the run is not known: give the trainer max_steps")
        if taken and state is None:
            warnings.warn("the checkpoint has no Sparsifier: pruning starts anew, in the steps left", stacklevel=2)
            steps = max(steps - taken, 1)
        elif state is not None:
            # The first run may itself have begun late, so its length counts from where it did.
            steps -= taken - state["step"]
        options: dict[str, Any] = self._options
        self._sparsifier = Sparsifier(model, self._sparsity, int(steps), **options)
        if state is not None:
            self._sparsifier.load_state_dict(state)

    def _check_arrival(self) -> None:
        if not self.sparsifier._has_arrived():
            warnings.warn(
                f"the model has {self.sparsifier.current_sparsity():.1%} zeros and is not in its final pattern: the run"
                " stopped early, or an earlier checkpoint was loaded",
                stacklevel=2,
            )
