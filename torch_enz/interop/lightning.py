"""Pruning inside Lightning's ``Trainer``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from .._utils._extras import require
from ._callback import NOT_SHARDED, SparsifierDriver

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = require("lightning.pytorch", "lightning").Callback

__all__ = ["SparsifierCallback"]


class SparsifierCallback(SparsifierDriver, Callback):
    """Runs a :class:`Sparsifier` in ``Trainer``: ``Trainer(callbacks=[SparsifierCallback(0.9)])``.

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
        >>> from torch_enz.interop.lightning import SparsifierCallback
        >>> callback = SparsifierCallback(sparsity=0.9, exclude="head")
    """

    _resumed: dict[str, Any] | None = None
    _global_step = 0

    @property
    def state_key(self) -> str:
        """The name of this callback's state in a checkpoint."""
        return type(self).__qualname__ + self._suffix

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        states = checkpoint.get("callbacks") or {}
        plain = type(self).__qualname__
        if self.state_key not in states and plain in states:  # the first releases stored any selection under this name
            self._resumed = states[plain]

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if any(name in type(trainer.strategy).__name__ for name in ("FSDP", "DeepSpeed", "ModelParallel")):
            raise ValueError(NOT_SHARDED)
        # A second fit of one trainer goes on where the first stopped.
        state = self._resumed or (self.state_dict() if trainer.global_step else None) or None
        taken = trainer.global_step if module.automatic_optimization or state is None else state["step"]
        steps = trainer.estimated_stepping_batches
        if trainer.max_steps > 0:  # it counts each optimizer's steps, and we count the first one's
            steps = min(steps, max(trainer.max_steps // max(len(trainer.optimizers), 1), 1))
        # At an epoch's end this count is already part of the number of epochs.
        batches = trainer.fit_loop.epoch_loop.batch_progress.current.completed % max(trainer.num_training_batches, 1)
        progress = _progress(trainer, batches)
        self._begin(module, list(trainer.optimizers), steps, taken, progress, state)
        assert self.sparsifier._hooks is not None
        self.sparsifier._hooks.saves_state = False  # the checkpoint has it from this callback
        self._resumed = None
        self._global_step = trainer.global_step

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        progress = _progress(trainer, batch_idx + 1)
        if trainer.global_step == self._global_step and progress < 1:  # the gradients still accumulate
            return
        self._global_step = trainer.global_step
        self._keep_pace(progress)
        if trainer.log_every_n_steps and self.sparsifier._run.step % trainer.log_every_n_steps == 0:
            module.log("sparsity", self._whole_sparsity())

    def on_fit_end(self, trainer: Any, module: Any) -> None:
        # By now other callbacks have put an average of the weights in place, if they do.
        if self._sparsifier is None:
            return
        self._end()
        for callback in trainer.checkpoint_callbacks if trainer.is_global_zero else ():
            if getattr(callback, "monitor", None) and Path(path := callback.best_model_path).is_file():
                # The trainer has just written this file, and it may hold hyperparameters of any class.
                self._check_best(path, torch.load(path, "cpu", weights_only=False, mmap=True)["state_dict"])

    def state_dict(self) -> dict[str, Any]:
        return {} if self._sparsifier is None else self._sparsifier.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict


def _progress(trainer: Any, batches: float) -> float:
    """The fraction of the run that is over after ``batches`` of the present epoch. Either limit may end it."""
    by_steps = trainer.global_step / trainer.max_steps if trainer.max_steps > 0 else 0
    epochs = trainer.current_epoch + batches / max(trainer.num_training_batches, 1)
    return min(max(by_steps, epochs / trainer.max_epochs if (trainer.max_epochs or 0) > 0 else 0), 1)
