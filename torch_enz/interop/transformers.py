"""Pruning inside Hugging Face's ``Trainer``."""

import inspect
import warnings
from typing import TYPE_CHECKING, Any

from .._utils._extras import require
from ..training._hooks import STATE_KEY, innermost, take_state
from ._callback import LATE_BEST, NOT_SHARDED, SparsifierDriver

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = require("transformers", "transformers").TrainerCallback

__all__ = ["SparsifierCallback"]

_FORMER_KEY = "torch_enz_sparsifier"  # of the optimizer's first parameter group, in the checkpoints of earlier releases


class SparsifierCallback(SparsifierDriver, TrainerCallback):
    """Runs a :class:`Sparsifier` in ``Trainer``: ``Trainer(..., callbacks=[SparsifierCallback(0.9)])``.

    The trainer supplies the model, the optimizer and the number of steps. The logs gain ``sparsity``, of
    all the model's weights, and checkpoints hold its state. Several can prune different parts of a model.

    Args:
        sparsity: The fraction of the selected weights to end at zero, in [0, 1).
        pattern: ``"unstructured"``, ``"channel"``, or ``"N:M"`` such as ``"2:4"``, as in :class:`Sparsifier`.
        include: The parts of the network to select: names of modules or parameters (``*`` is a wildcard), module types,
            or a list of them. By default all are selected.
        exclude: The parts to leave out, in the same form.
        example_inputs: For ``"channel"``: a tensor, a tuple or a dict that the model can be called with.
        multiple_of: For ``"channel"``: the number of channels that each layer keeps is a multiple of this.

    Raises:
        ValueError: When training begins, under FSDP or DeepSpeed, or if the number of steps is not known.

    Example:
        >>> from torch_enz.interop.transformers import SparsifierCallback
        >>> callback = SparsifierCallback(sparsity=0.5, pattern="2:4")
    """

    _final_step = 0  # the trainer's last step before the zeros were final

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.fsdp or args.deepspeed:
            raise ValueError(NOT_SHARDED)
        self._move_ahead_of_loggers()
        optimizer = innermost(kwargs["optimizer"])
        stored = self._take_stored(optimizer.param_groups[0])
        progress = state.global_step / max(state.max_steps, 1)
        self._begin(kwargs["model"], optimizer, state.max_steps, state.global_step, progress, stored)
        self._final_step = 0

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._keep_pace(state.global_step / state.max_steps)
        if not self.sparsifier._run.settled:
            self._final_step = state.global_step

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if self._sparsifier is not None:
            logs["sparsity"] = state.log_history[-1]["sparsity"] = self._whole_sparsity()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._end()
        best = state.best_model_checkpoint
        if best and not args.load_best_model_at_end and int(best.rpartition("-")[2]) <= self._final_step:
            warnings.warn(
                f"the best checkpoint, {best}, is from before the sparsity was final: {LATE_BEST}", stacklevel=2
            )

    def _take_stored(self, group: dict[str, Any]) -> Any:
        """The state that the trainer has loaded with the optimizer's. Several callbacks take theirs in turn."""
        labels = [label for label in group.get(STATE_KEY, ()) if label.startswith("Sparsifier")]
        if labels:
            return take_state(group, labels[0])
        # The first releases stored any selection under the plain key.
        return group.pop(_FORMER_KEY + self._suffix if _FORMER_KEY + self._suffix in group else _FORMER_KEY, None)

    def _move_ahead_of_loggers(self) -> None:
        """The trainer calls its loggers before the user's callbacks, and hands those neither itself nor its list."""
        frame = inspect.currentframe()
        while frame is not None and self not in (
            getattr(handler := frame.f_locals.get("self"), "callbacks", None) or ()
        ):
            frame = frame.f_back
        if frame is not None and handler is not None:  # a new list, since the old one is being walked
            handler.callbacks = sorted(
                handler.callbacks, key=lambda callback: not isinstance(callback, SparsifierCallback)
            )
