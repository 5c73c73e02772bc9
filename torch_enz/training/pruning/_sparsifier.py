"""Train to a stated sparsity. ``_run.py`` has the steps, and ``_parameter_state.py`` the equations."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..._utils._checks import check_count
from .._hooks import OptimizerHooks, Step
from ..layers._selection import Selection, check_in_place, same_parameters, unwrapped
from ..layers._shards import check_sharded_alike, local
from . import _formats
from ._patterns import ByChannel
from ._planning import Planner
from ._run import PruningRun
from ._shortfall import warn_of_shortfall, zero_fraction
from .calibration._calibrate import calibrate


class Sparsifier:
    """Trains a model to a stated fraction of zero weights.

    Give it the optimizer, and train as before. Over the first 80% of the steps, the weights with the lowest
    |w| · (mean squared gradient)^(1/6) are pruned. Pruned weights still get straight-through updates, and can regrow.
    The model is never wrapped. Build this once the model is loaded and, under FSDP2, sharded.

    A sparse model goes on from its present sparsity. If that is ``sparsity``, its zeros are only held.

    Args:
        model: The network, plain or wrapped.
        sparsity: The fraction of the selected weights to end at zero, in [0, 1).
        steps: The number of optimizer steps in the whole run.
        optimizer: The optimizer, or a list of which the first counts the steps. Only weights that it trains are pruned,
            including those that join it later. Its ``state_dict`` holds this object's state, and an earlier
            ``Sparsifier`` or :class:`Proximal` on the same weights is replaced. Without it, call :meth:`step`.
        pattern: ``"unstructured"``. Or ``"channel"``: that fraction of each layer's output channels, sparing the
            model's last layer unless ``include`` or ``exclude`` is given. Or ``"N:M"``, such as ``"2:4"``: N of each M
            inputs stay, at a sparsity of 1 − N/M, in the layers whose inputs divide by M.
        include: The parts of the network to select: names of modules or parameters (``*`` is a wildcard), module types,
            or a list of them. By default all are selected.
        exclude: The parts to leave out, in the same form.
        example_inputs: For ``"channel"``: a tensor, a tuple or a dict that the model can be called with. Channels
            that layers share are then pruned together, and :meth:`compact` can take them out.
        multiple_of: For ``"channel"``: round the channels that each layer keeps to a multiple of this. Attention heads
            are not rounded.

    Raises:
        ValueError: If the settings contradict each other, or no selected weight can be pruned in that pattern.

    Example:
        >>> model = torch.nn.Linear(20, 5)
        >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> sparsifier = te.Sparsifier(model, sparsity=0.9, steps=30, optimizer=optimizer)
        >>> for _ in range(30):
        ...     optimizer.zero_grad()
        ...     model(torch.ones(20)).square().mean().backward()
        ...     optimizer.step()
        >>> int(model.weight.count_nonzero())
        10
    """

    def __init__(
        self,
        model: nn.Module,
        sparsity: float,
        steps: int,
        *,
        optimizer: Optimizer | list[Optimizer] | None = None,
        pattern: str = "unstructured",
        include: Selection = None,
        exclude: Selection = None,
        example_inputs: Any = None,
        multiple_of: int = 1,
    ) -> None:
        self._model = unwrapped(model)
        steps = check_count("steps", steps)
        self._planner = Planner(self._model, sparsity, pattern, include, exclude, example_inputs, multiple_of)
        self._hooks = None if optimizer is None else OptimizerHooks(optimizer)
        self._run = PruningRun(self._planner, steps, self._trained())
        self._knows_optimizer = optimizer is not None  # also once it has been detached
        self._finished = False  # whether the final zeros have been checked
        if self._hooks is not None:
            self._hooks.attach(self)

    def penalty(self) -> Tensor:
        """Give 0, so that loops which add it to their loss keep working. Pruning needs no loss term.

        Returns:
            A scalar 0, on the model's device.
        """
        zero = local(next(self._model.parameters())).new_zeros((), dtype=torch.float32)
        return zero if torch.compiler.is_compiling() else zero.requires_grad_()

    def step(self) -> None:
        """Advance the schedule and hold the zeros, also beyond ``steps``. With ``optimizer`` it does nothing."""
        if self._hooks is None:
            self._run.gradients.attach()
            self._advance()

    def calibrate(self, batches: Iterable[Any], *, progress: bool | None = None) -> None:
        """Prune a trained model at once, without gradients. Later steps only hold the zeros.

        One layer after another, the weights W and the bias are refitted to minimise ‖XWᵀ − Y‖² under the pattern. X is
        the layer's input in the model as pruned so far, and Y its output in the dense model. Zeros that the model has
        stay. With ``pattern="channel"``, the channels go whose loss the layers that read them can best make up for,
        and those layers are refitted. Call :meth:`compact` afterwards.

        Args:
            batches: Inputs like those that the model will see, each a tensor, a tuple or a dict that it can be called
                with. Labels at the end of a tuple are dropped if ``forward`` has no parameter for them. Some thousands
                of tokens or pixels for each layer are enough. Padding is left out if a dict marks it, with a key such
                as ``attention_mask``, ``decoder_attention_mask`` or ``src_key_padding_mask``.
            progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

        Raises:
            ValueError: If there is no batch, ``"channel"`` lacks ``example_inputs``, the model is sharded, or a layer
                gives NaN. The model is then as it was.

        Warns:
            UserWarning: It names each weight that was pruned without a refit, such as an embedding.

        Example:
            >>> model = torch.nn.Sequential(torch.nn.Linear(16, 32), torch.nn.ReLU(), torch.nn.Linear(32, 4))
            >>> sparsifier = te.Sparsifier(model, 0.5, steps=1, pattern="2:4")
            >>> sparsifier.calibrate(torch.randn(4, 64, 16))
            >>> sparsifier.current_sparsity()
            0.5
        """
        check_in_place(self._model, self._run.pattern.weights)
        planner = self._planner
        couplings = planner.compactor.couplings if planner.compactor else ()
        self._run.follow_devices()
        self._run.settle_on(calibrate(self._model, self._run.pattern, couplings, planner.sparsity, batches, progress))
        self._finish()

    def current_sparsity(self) -> float:
        """Count the zeros. Under FSDP2 every rank must make the call.

        Returns:
            The fraction of zeros in the weights being pruned. With ``optimizer``, the selected weights that it does not
            train count too.
        """
        untrained = [weight.parameter for weight in self._run.untrained] if self._knows_optimizer else []
        return zero_fraction([state.parameter for state in self._run.states] + untrained)

    def compact(self) -> nn.Module:
        """Take the pruned channels out. It needs ``pattern="channel"`` and ``example_inputs``.

        Returns:
            A new, plain and smaller model. The pruned model stays as it is.

        Raises:
            RuntimeError: If the two models' outputs on ``example_inputs`` differ, or if other weights have been loaded
                since pruning.

        Warns:
            UserWarning: If it is a Hugging Face model that ``from_pretrained`` could not rebuild.
        """
        compactor = self._planner.compactor
        run = self._run
        if compactor is None or not isinstance(run.pattern, ByChannel):
            raise RuntimeError('compact() needs a Sparsifier built with pattern="channel" and example_inputs')
        check_in_place(self._model, run.pattern.weights)
        if run.revived_energy() > 0:
            raise RuntimeError(
                "the pruned channels are no longer zero, as after other weights were loaded: load the weights that"
                " were pruned, or call apply_to(model) to prune these"
            )
        return compactor.compact(self._model, run.pattern.pruned_channels([state.pruned for state in run.states]))

    @torch.no_grad()
    def apply_to(self, other: nn.Module) -> None:
        """Give the present zeros to another model, in place.

        Args:
            other: A copy of the model, such as an EMA or one with LoRA merged.

        Raises:
            ValueError: If it lacks one of the pruned weights, or is sharded otherwise.
        """
        named = {state.name: state.parameter for state in self._run.states}
        twins = same_parameters(named, other)
        check_sharded_alike(named, twins)
        for state, twin in zip(self._run.states, twins):
            local(twin).masked_fill_(local(state.pruned).to(local(twin).device), 0)

    def remove(self) -> None:
        """Detach from the optimizer and the weights, which stay as they are. Call :meth:`step` to go on pruning."""
        if self._hooks is not None:
            self._hooks.remove()
            self._hooks = None
        self._run.gradients.remove()

    def state_dict(self) -> dict[str, Any]:
        """Copy all that resuming needs. With ``optimizer``, its ``state_dict`` holds this too.

        Returns:
            A dict that ``torch.load(weights_only=True)`` can read.
        """
        return _formats.stored(self._run)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run.

        Args:
            state: What :meth:`state_dict` returned, in this or an earlier release, for the same settings and weights.
                Once the zeros are final, ``steps`` may differ.

        Raises:
            ValueError: If the state does not fit. Nothing is changed then.
        """
        self._run = _formats.restored(self._run, state, any_weights=self._hooks is not None)
        self._finished = False
        if self._planner.compactor is not None:  # a small model is rebuilt from a fresh one and this state
            self.apply_to(self._model)

    def _trained(self) -> set[int]:
        if self._hooks is not None:
            return self._hooks.trained()
        return {id(parameter) for parameter in self._model.parameters() if parameter.requires_grad}

    def _saved_state(self) -> dict[str, Any]:
        return self.state_dict()

    def _resume_from(self, state: Mapping[str, Any]) -> None:
        self.load_state_dict(state)

    def _governed_weights(self) -> list[nn.Parameter]:
        return [state.parameter for state in self._run.states]

    def _is_at_start(self) -> bool:
        return self._run.step == 0 and not self._run.settled

    def _before_optimizer(self, step: Step) -> None:
        if untrained := self._run.untrained:
            trained = self._trained()
            self._finished &= not self._run.take_on([id(w.parameter) for w in untrained if id(w.parameter) in trained])
        self._run.gradients.copy(step)

    def _after_optimizer(self, step: Step) -> None:
        if step.counted:
            self._advance()
        elif self._run.settled:
            self._run.hold_zeros()

    def _advance(self) -> None:
        check_in_place(self._model, self._run.pattern.weights)
        self._run.advance()
        if self._run.settled and not self._finished:
            self._finish()

    def _finish(self) -> None:
        self._finished = True
        if self._hooks is not None:
            self._hooks.clear((state.parameter, state.pruned) for state in self._run.states)
        warn_of_shortfall(self._run, self._knows_optimizer)
