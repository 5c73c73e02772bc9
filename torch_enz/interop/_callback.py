"""What the callbacks of all trainers share."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..training.layers._selection import Selection, as_list, plain_name, select_weights
from ..training.pruning._shortfall import TOLERANCE, zero_fraction
from ..training.pruning._sparsifier import Sparsifier

LATE_BEST = "use the last checkpoint, or pick the best of the last fifth of the run"
NOT_SHARDED = (
    "SparsifierCallback needs whole weights on each rank, so it does not work with FSDP or DeepSpeed. "
    "Use DDP, or Sparsifier in your own loop with FSDP2"
)
_NEGLIGIBLE = 1e-3  # of a tensor's Σ w²: an average of the weights keeps less in pruned entries, and loses it unharmed


class SparsifierDriver:
    """Holds the settings of a :class:`Sparsifier` until the trainer knows the model, its optimizers and the steps."""

    def __init__(
        self,
        sparsity: float,
        *,
        pattern: str = "unstructured",
        include: Selection = None,
        exclude: Selection = None,
        example_inputs: Any = None,
        multiple_of: int = 1,
    ) -> None:
        include = as_list(include)
        exclude = as_list(exclude)
        self._sparsity = sparsity
        self._options: dict[str, Any] = {"pattern": pattern, "include": include, "exclude": exclude}
        self._options |= {"example_inputs": example_inputs, "multiple_of": multiple_of}
        # Callbacks on different parts of a model store their states under different names.
        self._suffix = "" if include is None and exclude is None else f"(include={include}, exclude={exclude})"
        self._sparsifier: Sparsifier | None = None

    @property
    def sparsifier(self) -> Sparsifier:
        """The :class:`Sparsifier` of this run, for ``compact`` and ``apply_to``. It exists once training has begun."""
        if self._sparsifier is None:
            raise RuntimeError("there is no Sparsifier until training begins: read .sparsifier during or after the run")
        return self._sparsifier

    def _begin(self, model: nn.Module, optimizers: Any, steps: float, taken: int, progress: float, state: Any) -> None:
        """``taken`` of the ``steps``, a fraction ``progress`` of the run, lie before it. It resumes ``state``."""
        if not 0 < steps < math.inf:
            raise ValueError("the length of the run is not known: give the trainer max_steps")
        if taken and state is None:
            warnings.warn(
                "the checkpoint has no Sparsifier: pruning starts anew, in the steps left. "
                "To go on with earlier pruning, resume from a checkpoint that was saved with this callback",
                stacklevel=2,
            )
        # The first run may itself have begun late, so its length counts from where it did.
        steps = max(int(steps) - taken + (0 if state is None else state["step"]), 1)
        self._detach()
        self._sparsifier = Sparsifier(model, self._sparsity, steps, optimizer=optimizers, **self._options)
        self._last = (0, 0.0) if state is None else (state["step"], min(state["step"] / state["steps"], progress))
        self._start = progress, self._last[1]
        if state is not None:
            self._sparsifier.load_state_dict({**state, "steps": steps} if state["format_version"] > 1 else state)

    def _keep_pace(self, progress: float) -> None:
        """Bring the schedule to the trainer's ``progress`` through its run, from 0 to 1.

        A trainer can only estimate its optimizer steps: accumulation may change, and ``GradScaler`` skips some.
        """
        run = self.sparsifier._run
        trainers_start, own_start = self._start
        own = 1.0 if progress >= 1 else 1 - (1 - own_start) * (1 - progress) / (1 - trainers_start)
        last_step, last = self._last
        if abs(own * run.steps - run.step) >= 1 and own > last:
            steps = max(round(max(run.step - last_step, 1) / (own - last)), 1)  # at the present pace
            run.replan(steps, round(own * steps))
        self._last = run.step, own
        if progress >= 1 and not run.settled:
            self.sparsifier._advance()

    def _detach(self) -> None:
        if self._sparsifier is not None:
            self._sparsifier.remove()

    def _whole_sparsity(self) -> float:
        """Of every weight that the model will save."""
        return zero_fraction([weight.parameter for weight in select_weights(self.sparsifier._model, frozen=True)])

    def _end(self) -> None:
        """Restore the zeros if only a trace of the pruned weights has come back, and otherwise say what happened."""
        self._detach()
        sparsifier = self.sparsifier
        run = self.sparsifier._run
        if not run.settled:
            reason = "the run stopped early: train for more of the steps that the trainer was given"
        elif run.revived_energy() < _NEGLIGIBLE:
            return sparsifier.apply_to(sparsifier._model)
        else:
            reason = (
                "an earlier checkpoint was loaded, or an average of the weights that still remembers the dense ones:"
                " keep the last weights, or call callback.sparsifier.apply_to(model) and validate the result"
            )
        warnings.warn(
            f"the model has a sparsity of {self._whole_sparsity():.1%}, short of its goal, since {reason}", stacklevel=2
        )

    def _check_best(self, path: str, weights: Mapping[str, Tensor]) -> None:
        """``weights`` are those of the checkpoint that the trainer has kept as its best."""
        by_name = {plain_name(name): tensor for name, tensor in weights.items()}
        states = [state for state in self.sparsifier._run.states if state.name in by_name]
        found = zero_fraction([by_name[state.name] for state in states])
        if states and found < (goal := 1 - zero_fraction([state.pruned for state in states])) - TOLERANCE:
            warnings.warn(
                f"the best checkpoint, {path}, has a sparsity of {found:.1%} and not {goal:.1%}, since it is from"
                f" before pruning ended or holds an average: {LATE_BEST}",
                stacklevel=2,
            )
