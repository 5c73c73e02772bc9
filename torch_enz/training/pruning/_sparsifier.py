"""Train to a stated sparsity. ``_tracks.py`` has the equations."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_choice, check_count, check_number
from ...penalties._evaluation import merge_locally
from ..layers._layouts import has_sparse_gradient, normalised_widths
from ..layers._selection import Selection, check_in_place, same_weights, unwrapped
from ..layers._shards import Shards, is_distributed, local
from . import _formats
from ._gradients import GradientTaps
from ._patterns import ByChannel
from ._planning import PATTERNS, plan, plan_coupled
from ._schedule import Schedule
from ._tracks import Sample, Track

_PULL = 0.03  # the penalty's first slope at C / e, over the weight's gradient; it fades to 0
_RESERVE_DECAY = 4.0  # e-folds in a run: a pruned weight returns on recent gradients, not on its past
_SAME_SPARSITY = 0.01  # a model this much sparser than asked draws a warning


class Sparsifier:
    """Trains a model to a stated share of zero weights.

    Add :meth:`penalty` to the loss and call :meth:`step` after each optimizer step. Over the first 80% of the
    steps the weights with the lowest |w| · (mean squared gradient)^(1/6) are pruned, and the entropy pulls on those
    near the threshold. A pruned weight trains on out of sight, and may return. The model is never wrapped. Build
    this once the model is loaded, on its device and, under FSDP2, sharded.

    A sparse model goes on from its present sparsity. If that is ``sparsity``, its zeros are only held.

    Args:
        model: The network, plain or wrapped.
        sparsity: The share of the selected weights to end at zero, in [0, 1).
        steps: The number of optimizer steps in the whole run.
        pattern: ``"unstructured"``. Or ``"channel"``: that share of each layer's output channels, sparing
            the model's last layer unless ``include`` or ``exclude`` is given. Or ``"2:4"``: two of each four
            inputs, at ``sparsity=0.5``, in the layers whose inputs divide by four.
        include, exclude: As in :class:`ModelPenalty`.
        example_inputs: For ``"channel"``: a tensor, a tuple or a dict that the model can be called with. Channels
            that layers share are then pruned together, and :meth:`compact` can take them out.

    Example:
        >>> model = torch.nn.Linear(20, 5)
        >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> sparsifier = te.Sparsifier(model, sparsity=0.9, steps=30)
        >>> for _ in range(30):
        ...     optimizer.zero_grad()
        ...     (model(torch.ones(20)).square().mean() + sparsifier.penalty()).backward()
        ...     optimizer.step()
        ...     sparsifier.step()
        >>> int(model.weight.count_nonzero())
        10
    """

    def __init__(
        self,
        model: nn.Module,
        sparsity: float,
        steps: int,
        *,
        pattern: str = "unstructured",
        include: Selection = None,
        exclude: Selection = None,
        example_inputs: Any = None,
    ) -> None:
        check_choice("pattern", pattern, PATTERNS)
        self._sparsity = check_number("sparsity", sparsity)
        if self._sparsity >= 1:
            raise ValueError(f"sparsity is a share and must be in [0, 1), got {self._sparsity:g}")
        if pattern == "2:4" and self._sparsity != 0.5:
            raise ValueError(f'pattern="2:4" needs sparsity=0.5, got {self._sparsity:g}')
        if example_inputs is not None and pattern != "channel":
            raise ValueError(f'example_inputs serve pattern="channel" alone, got pattern={pattern!r}')
        self._steps = check_count("steps", steps)
        self._schedule = Schedule(self._steps)
        self._model, self._pattern_name = unwrapped(model), pattern
        self._compactor = None
        if example_inputs is None:
            self._pattern = plan(self._model, pattern, self._sparsity, include, exclude)
        else:
            self._pattern, self._compactor = plan_coupled(self._model, example_inputs, include, exclude)
        weights = self._pattern.weights
        self._tracks = [Track(weight, self._pattern.lets_weights_return) for weight in weights]
        # The penalty's gradient is dense, which the optimizers for sparse ones refuse.
        self._pulled = [t for t, weight in zip(self._tracks, weights) if not has_sparse_gradient(weight.use.layer)]
        self._held: dict[str, Tensor] = {}  # masks from format 1, for tensors that are no longer pruned
        widths = normalised_widths(self._model)
        self._normalised = {  # the output axis of each tensor that a normalisation may follow
            place: w.layout.outputs
            for place, w in enumerate(weights)
            if w.layout and w.layout.channels(w.parameter.shape, "output", torch.device("meta"))[1] in widths
        }
        self._taps = GradientTaps([weight.parameter for weight in weights])
        self._zero = local(next(self._model.parameters())).new_zeros((), dtype=torch.float32)
        self._initial_sparsity, self._settled = self._adopt_zeros() if self._sparsity and weights else (0.0, True)
        self._block_gradients()
        self._go_to(0)

    def penalty(self) -> Tensor:
        """The scalar to add to the loss. Under gradient accumulation, divide it as you divide the loss."""
        if self._pulled and (torch.compiler.is_compiling() or not self._settled):
            return Shards([t.parameter for t in self._pulled])([t.penalty() for t in self._pulled], "sum")
        return self._zero.clone() if torch.compiler.is_compiling() else self._zero.clone().requires_grad_()

    @torch.no_grad()
    def step(self) -> None:
        """Advance the schedule and hold the zeros. Calls beyond ``steps`` go on holding them."""
        check_in_place(self._model, self._pattern.weights)
        step, schedule = self._step + 1, self._schedule
        for track in self._tracks:
            if self._settled or step < schedule.first:
                track.hold_zeros()
            else:
                track.absorb_step()
        for name, mask in self._held.items():
            local(self._pattern.retired[name]).masked_fill_(local(mask), 0)
        if not self._settled and schedule.is_due(step):
            samples = self._observe()
            if step >= schedule.first:
                self._prune(step, samples)
        self._go_to(step)

    def current_sparsity(self) -> float:
        """The share of zeros that the tensors being pruned have now. Under FSDP2 every rank must make the call."""
        parameters = [track.parameter for track in self._tracks]
        if not parameters:
            return 0.0
        nonzeros = Shards(parameters)([local(parameter).count_nonzero() for parameter in parameters], "sum")
        return 1 - int(nonzeros) / sum(parameter.numel() for parameter in parameters)

    def compact(self) -> nn.Module:
        """A new, plain model without the pruned channels. Its outputs are the same, which is checked."""
        if self._compactor is None or not isinstance(self._pattern, ByChannel):
            raise RuntimeError('compact() needs a Sparsifier built with pattern="channel" and example_inputs')
        check_in_place(self._model, self._pattern.weights)
        return self._compactor.compact(self._model, self._pattern.pruned_channels([t.pruned for t in self._tracks]))

    @torch.no_grad()
    def apply_to(self, other: nn.Module) -> None:
        """Give the present zeros to another copy of the model, such as an EMA or one with LoRA merged."""
        pairs = list(zip(self._tracks, same_weights(self._pattern.weights, other)))
        for track, parameter in pairs:
            if is_distributed(track.pruned) != is_distributed(parameter):
                raise ValueError(f"{track.name} is sharded in one model and not in the other")
        for track, parameter in pairs:
            local(parameter).masked_fill_(local(track.pruned).to(local(parameter).device), 0)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that resuming needs, which ``torch.load(weights_only=True)`` can read."""
        return {
            **self._settings(),
            "step": self._step,
            "initial_sparsity": self._initial_sparsity,
            "settled": self._settled,
            "tensors": {name: tensor.clone() for name, tensor in self._tensors(self._held).items()},
        }

    @torch.no_grad()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run that had the same settings and weights. A state that does not fit changes nothing."""
        if state.get("format_version") == 1:
            state = _formats.from_format_1(state, self._tracks, self._pattern.retired)
        for name, own in self._settings().items():
            if state.get(name) != own:
                raise ValueError(f"the state has {name}={state.get(name)!r}, this Sparsifier needs {own!r}")
        saved, retired = state["tensors"], self._pattern.retired
        held = {name: torch.zeros_like(p, dtype=torch.bool) for name, p in retired.items() if f"held.{name}" in saved}
        tensors = self._tensors(held)
        step, initial, settled = int(state["step"]), float(state["initial_sparsity"]), bool(state["settled"])
        if tensors.keys() != saved.keys():
            others = {key.partition(".")[2] for key in tensors.keys() ^ saved.keys()}
            raise ValueError(f"the state is for other weights: {sorted(others)}")
        for name, tensor in tensors.items():
            if local(saved[name]).shape != local(tensor).shape:
                shapes = [tuple(local(t).shape) for t in (saved[name], tensor)]
                raise ValueError(f"the state has {name} of shape {shapes[0]}, this model needs {shapes[1]}")
        for name, tensor in tensors.items():
            local(tensor).copy_(local(saved[name]))
        self._held = held
        self._initial_sparsity, self._settled = initial, settled or not (self._sparsity and self._tracks)
        self._block_gradients()
        self._go_to(step)

    @torch.no_grad()
    def _add_penalty_gradient(self, scale: Tensor | float | None, only: Iterable[Tensor] | None = None) -> None:
        """For trainers whose loss is out of reach. Call it once for each optimizer step."""
        chosen = None if only is None else set(map(id, only))
        for track in () if self._settled else self._pulled:
            if chosen is None or id(track.parameter) in chosen:
                track.add_penalty_gradient(scale)

    def _has_arrived(self) -> bool:
        return self._settled and not any(local(t.parameter)[local(t.pruned)].any() for t in self._tracks)

    def _settings(self) -> dict[str, Any]:
        return {
            "format_version": _formats.VERSION,
            "sparsity": self._sparsity,
            "steps": self._steps,
            "pattern": self._pattern_name,
        }

    def _tensors(self, held: Mapping[str, Tensor]) -> dict[str, Tensor]:
        tracked = {name: tensor for track in self._tracks for name, tensor in track.tensors().items()}
        return tracked | {f"held.{name}": mask for name, mask in held.items()}

    def _go_to(self, step: int) -> None:
        self._step = step
        self._taps.keep_next(not self._settled and self._schedule.is_due(step + 1))

    @torch.no_grad()
    def _adopt_zeros(self) -> tuple[float, bool]:
        """Mark the model's zeros as pruned. Return the sparsity to start from, and whether it is the final one."""
        shards = Shards([track.parameter for track in self._tracks])
        zeros = self._pattern.present_zeros()
        present = int(shards([mask.count_nonzero() for mask in zeros], "sum"))
        if not present:
            return 0.0, False
        cuts = self._pattern.cut([(~mask).float() for mask in zeros], self._sparsity)
        masks = [cut.pruned.expand_as(mask) for cut, mask in zip(cuts, zeros)]
        counts = [torch.stack([(cut & mask).sum(), cut.sum()]) for cut, mask in zip(masks, zeros)]
        done, due = shards(counts, "sum").tolist()
        for track, cut, mask in zip(self._tracks, masks, zeros):
            local(track.pruned).copy_(mask if done == due else mask & cut)
        share = present / sum(track.parameter.numel() for track in self._tracks)
        if done == due and present > due * (1 + _SAME_SPARSITY) and share > self._sparsity + _SAME_SPARSITY:
            warnings.warn(f"the model has {share:.1%} zeros, more than asked for; all are held", stacklevel=4)
        return self._sparsity * done / max(due, 1), done == due

    def _observe(self) -> Sequence[Sample | None]:
        """Learn from the gradients, unless one has overflowed, as they do under ``GradScaler``."""
        samples = [track.sample(size) for track, size in zip(self._tracks, self._taps.sizes())]
        if not merge_locally([sample.moment for sample in samples], "sum").isfinite():
            return [None] * len(samples)
        for track, sample in zip(self._tracks, samples):
            track.learn(sample)
        return samples

    def _prune(self, step: int, samples: Sequence[Sample | None]) -> None:
        schedule = self._schedule
        squares = torch.stack([track.gradient_square.to(self._zero.device) for track in self._tracks])
        usual = (squares.sum() / squares.count_nonzero()).nan_to_num(1)
        for track in self._tracks:
            track.fade_reserve(-math.expm1(-_RESERVE_DECAY * schedule.interval / self._steps))
        share = schedule.share(step, self._initial_sparsity, self._sparsity)
        cuts = self._pattern.cut([track.score(usual) for track in self._tracks], share)
        self._settled = step >= schedule.last
        for track, cut, sample in zip(self._tracks, cuts, samples):
            track.apply(cut, schedule.softness * (track.is_trained(sample) if self._settled else 1))
            if sample is None or self._settled or track not in self._pulled:
                local(track.pull).zero_()
            else:
                track.set_pull(cut, sample.gradient, _PULL * (1 - step / schedule.last))
        self._block_gradients()

    def _block_gradients(self) -> None:
        """Those of the weights that cannot return; and of emptied filters, which a normalisation blows up."""
        pruned = [local(track.pruned) for track in self._tracks]
        if self._settled or not self._pattern.lets_weights_return:
            return self._taps.block([mask if self._sparsity else None for mask in pruned])
        empty = {
            place: pruned[place].all([axis for axis in range(pruned[place].ndim) if axis != outputs], keepdim=True)
            for place, outputs in self._normalised.items()
        }
        some = torch.stack([mask.any().to(self._zero.device) for mask in empty.values()]).tolist() if empty else []
        blocked = dict(compress(empty.items(), some))
        self._taps.block([blocked.get(place) for place in range(len(pruned))])
