"""Pruning inside Lightning's ``Trainer``."""

from typing import TYPE_CHECKING, Any

from .._extras import require
from ._callback import SparsifierDriver

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = require("lightning.pytorch", "lightning").Callback

__all__ = ["SparsifierCallback"]


class SparsifierCallback(SparsifierDriver, Callback):
    """Runs a :class:`~torch_enz.Sparsifier` in ``Trainer``: ``Trainer(callbacks=[SparsifierCallback(0.9)])``.

    It takes the arguments of ``Sparsifier`` but the model and the steps. The penalty's gradient is added once for
    each optimizer step, the logs gain ``sparsity``, and checkpoints hold its state.

    Example:
        >>> from torch_enz.interop.lightning import SparsifierCallback
        >>> callback = SparsifierCallback(sparsity=0.9, exclude="head")
    """

    _resumed: dict[str, Any] | None = None
    _global_step = 0

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if any(name in type(trainer.strategy).__name__ for name in ("FSDP", "DeepSpeed", "ModelParallel")):
            raise ValueError("SparsifierCallback needs whole weights on each rank: it has no FSDP or DeepSpeed mode")
        # A second fit of one trainer goes on where the first stopped.
        state = self._resumed or (self.state_dict() if trainer.global_step else None) or None
        taken = trainer.global_step if module.automatic_optimization or state is None else state["step"]
        self._begin(module, trainer.estimated_stepping_batches, taken, state)
        self._resumed, self._global_step = None, trainer.global_step

    def on_before_optimizer_step(self, trainer: Any, module: Any, optimizer: Any) -> None:
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        still_scaled = scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False)
        own = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        self.sparsifier._add_penalty_gradient(scaler.get_scale() if scaler and still_scaled else None, own)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any, **__: Any) -> None:
        if trainer.global_step == self._global_step:  # the gradients still accumulate
            return
        self._global_step = trainer.global_step
        self.sparsifier.step()
        if trainer.log_every_n_steps and trainer.global_step % trainer.log_every_n_steps == 0:
            module.log("sparsity", self.sparsifier.current_sparsity())

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._check_arrival()

    def state_dict(self) -> dict[str, Any]:
        return {} if self._sparsifier is None else self._sparsifier.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict
