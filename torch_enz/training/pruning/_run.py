"""A run of gradual pruning: which parameters take part, how far it has come, and what a step does."""

import math
import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import torch
from torch import Tensor

from ...measures._evaluation import merge_locally
from ...measures._magnitudes import as_float, floored
from ..layers._layouts import normalised_widths
from ..layers._shards import Shards, local
from . import _parameter_state as rule
from ._gradients import GradientHooks
from ._parameter_state import ParameterState, Sample
from ._planning import Planner
from ._schedule import Schedule

_LATENT_DECAY = 1.0  # e-folds in a run: a pruned weight regrows on recent gradients, not on its past
_FADING = 3.0  # e-folds in a run, of the channels that are next to go: the others take over before they are cut
_SAME_SPARSITY = 0.01  # a model this much sparser than asked draws a warning


class PruningRun:
    """``settled`` says that the zeros are final. ``untrained`` are the selected weights that nothing trains."""

    def __init__(self, planner: Planner, steps: int, trained: Collection[int], *, adopt_zeros: bool = True) -> None:
        """``trained`` holds the ids of the parameters that may be pruned."""
        self.planner = planner
        self.steps = steps
        self.schedule = Schedule(steps)
        self.step = 0
        self.states: list[ParameterState] = []
        self.held: dict[str, Tensor] = {}  # masks from format 1, for tensors that are no longer pruned
        self._plan(trained)
        self.initial_sparsity, self.settled = 0.0, not (planner.sparsity and self.states)
        if adopt_zeros and not self.settled:
            self.initial_sparsity, self.settled = self._adopt_zeros()
        for state in self.states if self.settled else ():
            state.release()
        self.go_to(0)

    def take_on(self, joining: Sequence[int]) -> bool:
        """Prune the parameters with these ids too, from the sparsity that the whole has now. Say if there are any."""
        if not joining or self.planner.compactor is not None or not self.planner.sparsity:
            return False
        waiting = {id(weight.parameter) for weight in self.untrained} - set(joining)
        self._plan({id(weight.parameter) for weight in self.planner.selected} - waiting)
        present = self._count_pruned() / sum(state.parameter.numel() for state in self.states)
        self.initial_sparsity = self.schedule.initial_for(self.step, present, self.planner.sparsity)
        self.settled = False
        self.go_to(self.step)
        return True

    @torch.no_grad()
    def advance(self) -> None:
        step = self.step + 1
        schedule = self.schedule
        self.follow_devices()
        for state in () if self.settled else self.states:
            state.allocate()
        if self.settled or step < schedule.first or not self.pattern.regrows:
            self.hold_zeros()
        else:
            self._hold_retired()
            # A model that came sparse never gets denser: its weights only change places, when it is pruned.
            rule.absorb_step(self.states, may_cross=self.initial_sparsity <= 0)
        if not self.settled and schedule.is_due(step):
            sample = self._observe()
            if step >= schedule.first:
                self._prune(step, sample)
                self._block_gradients()
        self.step = step
        self._await_gradients()

    @torch.no_grad()
    def hold_zeros(self) -> None:
        self.follow_devices()
        self._hold_retired()
        rule.hold_zeros(self.states)

    def follow_devices(self) -> None:
        if any(state.pruned.device != state.parameter.device for state in self.states):
            for state in self.states:
                state.follow_device()
            self._block_gradients()

    def replan(self, steps: int, step: int) -> None:
        """Go on as a run of ``steps`` steps, of which ``step`` have been taken."""
        self.steps = steps
        self.schedule = Schedule(steps)
        self.step = step
        self._await_gradients()

    def settle_on(self, masks: Iterable[Tensor]) -> None:
        for state, mask in zip(self.states, masks):
            state.pruned.copy_(mask)
            state.release()
        self.settled = True
        self.hold_zeros()
        self.go_to(self.step)

    def go_to(self, step: int) -> None:
        self.step = step
        self._block_gradients()
        self._await_gradients()

    @torch.no_grad()
    def revived_energy(self) -> float:
        """The largest fraction of a tensor's Σ w² that lies in entries which should be zero."""
        self.follow_devices()
        fractions = []
        for state in self.states:
            squares = as_float(local(state.parameter)).abs().square()
            total = floored(squares.sum())
            fractions.append(squares.mul_(local(state.pruned)).sum() / total)
        return float(merge_locally(fractions, "max")) if fractions else 0.0

    @property
    def gradients(self) -> GradientHooks:
        return self._gradients

    def _await_gradients(self) -> None:
        self._gradients.keep_next(not self.settled and self.schedule.is_due(self.step + 1))

    def _plan(self, trained: Collection[int]) -> None:
        self.pattern = self.planner.plan(trained)
        self.untrained = [weight for weight in self.planner.selected if id(weight.parameter) not in trained]
        weights = self.pattern.weights
        known = {state.name: state for state in self.states}
        self.states = [known.get(weight.name) or ParameterState(weight, self.pattern.regrows) for weight in weights]
        widths = normalised_widths(self.planner.model)
        self._normalised = {  # the output axis of each tensor that a normalisation may follow
            place: w.layout.outputs
            for place, w in enumerate(weights)
            if w.layout and w.layout.channels(w.parameter.shape, "output", torch.device("cpu"))[1] in widths
        }
        self._gradients = GradientHooks([weight.parameter for weight in weights])

    def _hold_retired(self) -> None:
        for name, mask in self.held.items():
            weight = local(self.pattern.retired[name])
            weight.masked_fill_(local(mask).to(weight.device), 0)

    def _count_pruned(self) -> int:
        shards = Shards([state.parameter for state in self.states])
        return int(shards([local(state.pruned).count_nonzero() for state in self.states], "sum"))

    @torch.no_grad()
    def _adopt_zeros(self) -> tuple[float, bool]:
        """Mark the model's zeros as pruned. Return the sparsity to start from, and whether it is the final one."""
        shards = Shards([state.parameter for state in self.states])
        goal = self.planner.sparsity
        zeros = self.pattern.present_zeros()
        present = int(shards([mask.count_nonzero() for mask in zeros], "sum"))
        if not present:
            return 0.0, False
        allowed = self.pattern.masks([(~mask).float() for mask in zeros], goal)
        masks = [own.pruned.expand_as(mask) for own, mask in zip(allowed, zeros)]
        counts = [torch.stack([(own & mask).count_nonzero(), own.count_nonzero()]) for own, mask in zip(masks, zeros)]
        done, due = shards(counts, "sum").tolist()
        for state, own, mask in zip(self.states, masks, zeros):
            local(state.pruned).copy_(mask if done == due else mask & own)
        fraction = present / sum(state.parameter.numel() for state in self.states)
        if done == due and present > due * (1 + _SAME_SPARSITY) and fraction > goal + _SAME_SPARSITY:
            warnings.warn(
                f"the model has {fraction:.1%} zeros, more than asked for; all are held. Raise sparsity to match",
                stacklevel=5,
            )
        return goal * done / max(due, 1), done == due

    def _observe(self) -> Sample:
        """Learn from the gradients. If one has overflowed, as under ``GradScaler``, it is as if none had come."""
        sample = rule.sample_of(self.states, self._gradients.gradients())
        if not sample.moments.sum().isfinite():
            return rule.sample_of(self.states, [gradient.new_zeros(()) for gradient in sample.gradients])
        rule.learn(self.states, sample)
        return sample

    def _prune(self, step: int, sample: Sample) -> None:
        schedule = self.schedule
        states = self.states
        if self.pattern.regrows:
            self._decay("offset", [state.pruned for state in states], _LATENT_DECAY)
        sparsity = max(schedule.sparsity(step, self.initial_sparsity, self.planner.sparsity), 0)
        scores = rule.scores_of(states)
        masks = self.pattern.masks(scores, sparsity)
        rule.take_masks(states, masks)
        self.settled = step >= schedule.last
        if self.pattern.regrows:
            rule.set_thresholds(states, masks, schedule.softness, sample if self.settled else None)
        else:
            rule.hold_zeros(states)
            if step < schedule.full:
                doomed = self.pattern.masks(scores, self.planner.sparsity)
                self._decay("parameter", [mask.pruned for mask in doomed], _FADING * schedule.softness)
        for state in states if self.settled else ():
            state.release()

    def _decay(self, name: str, masks: Sequence[Tensor], e_folds: float) -> None:
        """Apply one pruning step's share of a decay by ``e_folds`` over the whole run."""
        rule.decay(self.states, name, masks, -math.expm1(-e_folds * self.schedule.interval / self.steps))

    def _block_gradients(self) -> None:
        """Those of the weights that cannot regrow; and of emptied filters, which a normalisation blows up."""
        pruned = [local(state.pruned) for state in self.states]
        if self.settled or not self.pattern.regrows:
            return self._gradients.block([mask if self.planner.sparsity else None for mask in pruned])
        empty = {
            place: pruned[place].all([axis for axis in range(pruned[place].ndim) if axis != outputs], keepdim=True)
            for place, outputs in self._normalised.items()
        }
        some = torch.stack([mask.any().to(pruned[0].device) for mask in empty.values()]).tolist() if empty else []
        blocked = dict(compress(empty.items(), some))
        self._gradients.block([blocked.get(place) for place in range(len(pruned))])
