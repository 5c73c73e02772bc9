"""Pruning inside Hugging Face's ``Trainer``."""

from typing import TYPE_CHECKING, Any

from .._extras import require
from ._callback import SparsifierDriver

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = require("transformers", "transformers").TrainerCallback

__all__ = ["SparsifierCallback"]

# A callback is never told which folder a run resumes from. So the state travels in the optimizer's file, under this
# key of its first parameter group, which every optimizer restores.
_KEY = "torch_enz_sparsifier"


class SparsifierCallback(SparsifierDriver, TrainerCallback):
    """Runs a :class:`~torch_enz.Sparsifier` in ``Trainer``: ``Trainer(..., callbacks=[SparsifierCallback(0.9)])``.

    It takes the arguments of ``Sparsifier`` but the model and the steps. The penalty's gradient is added once for
    each optimizer step, the logs gain ``sparsity``, and checkpoints hold its state.

    Example:
        >>> from torch_enz.interop.transformers import SparsifierCallback
        >>> callback = SparsifierCallback(sparsity=0.5, pattern="2:4")
    """

    _hooks: tuple[Any, ...] = ()

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.fsdp or args.deepspeed:
            raise ValueError("SparsifierCallback needs whole weights on each rank: it has no FSDP or DeepSpeed mode")
        self._unhook()
        optimizer = kwargs["optimizer"]
        while hasattr(optimizer, "optimizer"):  # Accelerate's wrappers
            optimizer = optimizer.optimizer
        self._begin(kwargs["model"], state.max_steps, state.global_step, optimizer.param_groups[0].pop(_KEY, None))
        self._hooks = (
            optimizer.register_step_pre_hook(self._add_penalty),
            optimizer.register_state_dict_post_hook(self._add_state),
        )

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.sparsifier.step()

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if self._sparsifier is not None:
            logs["sparsity"] = state.log_history[-1]["sparsity"] = self.sparsifier.current_sparsity()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._unhook()
        self._check_arrival()

    def _add_penalty(self, optimizer: Any, *_: Any) -> None:
        # A fused optimizer gets its gradients still scaled, and GradScaler leaves the factor with it.
        self.sparsifier._add_penalty_gradient(getattr(optimizer, "grad_scale", None))

    def _add_state(self, optimizer: Any, state: dict[str, Any]) -> None:
        state["param_groups"][0][_KEY] = self.sparsifier.state_dict()

    def _unhook(self) -> None:
        for hook in self._hooks:
            hook.remove()
