"""A run of gradual pruning: which parameters take part, how far it has come, and what a step does."""

import math
import warnings
from collections.abc import Collection, Sequence
from itertools import compress

import torch
from torch import Tensor

from ...measures._evaluation import merge_locally
from ...measures._magnitudes import as_float, floored
from ..layers._layouts import has_sparse_gradient, normalised_widths
from ..layers._shards import Shards, local
from ._gradients import GradientHooks
from ._parameter_state import ParameterState, Sample
from ._planning import Planner
from ._schedule import Schedule

_STRENGTH = 0.03  # the penalty's first slope at C / e, over the weight's gradient; it fades to 0
_LATENT_DECAY = 4.0  # e-folds in a run: a pruned weight regrows on recent gradients, not on its past
_SAME_SPARSITY = 0.01  # a model this much sparser than asked draws a warning


class PruningRun:
    """``settled`` says that the zeros are final. ``untrained`` are the selected weights that nothing trains."""

    def __init__(self, planner: Planner, steps: int, trained: Collection[int], *, adopt_zeros: bool = True) -> None:
        """``trained`` holds the ids of the parameters that may be pruned."""
        self.planner, self.steps, self.schedule = planner, steps, Schedule(steps)
        self.step = 0
        self.states: list[ParameterState] = []
        self.held: dict[str, Tensor] = {}  # masks from format 1, for tensors that are no longer pruned
        self._zero = local(next(planner.model.parameters())).new_zeros((), dtype=torch.float32)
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

    def penalty(self, wanted: bool) -> Tensor:
        if wanted and self._penalised and (torch.compiler.is_compiling() or not self.settled):
            return Shards([s.parameter for s in self._penalised])([s.penalty() for s in self._penalised], "sum")
        return self._zero.clone() if torch.compiler.is_compiling() else self._zero.clone().requires_grad_()

    @torch.no_grad()
    def add_penalty_gradient(self, only: Collection[int], scale: Tensor | None) -> None:
        for state in () if self.settled else self._penalised:
            if id(state.parameter) in only:
                state.add_penalty_gradient(scale)

    @torch.no_grad()
    def advance(self) -> None:
        step, schedule = self.step + 1, self.schedule
        for state in () if self.settled else self.states:
            state.allocate()
        if self.settled or step < schedule.first:
            self.hold_zeros()
        else:
            self._hold_retired()
            for state in self.states:
                state.absorb_step()
        if not self.settled and schedule.is_due(step):
            samples = self._observe()
            if step >= schedule.first:
                self._prune(step, samples)
                self._block_gradients()
        self.step = step
        self._gradients.keep_next(not self.settled and schedule.is_due(step + 1))

    @torch.no_grad()
    def hold_zeros(self) -> None:
        self._hold_retired()
        for state in self.states:
            state.hold_zeros()

    def settle_on(self, masks: Sequence[Tensor]) -> None:
        for state, mask in zip(self.states, masks):
            state.pruned.copy_(mask)
            state.release()
        self.settled = True
        self.go_to(self.step)

    def go_to(self, step: int) -> None:
        self.step = step
        self._block_gradients()
        self._gradients.keep_next(not self.settled and self.schedule.is_due(step + 1))

    @torch.no_grad()
    def revived_energy(self) -> float:
        """The largest fraction of a tensor's Σ w² that lies in entries which should be zero."""
        fractions = []
        for state in self.states:
            squares = as_float(local(state.parameter)).abs().square()
            total = floored(squares.sum())  # the model may have left its device, as it does after Lightning's fit
            fractions.append(squares.mul_(local(state.pruned).to(squares.device)).sum() / total)
        return float(merge_locally(fractions, "max")) if fractions else 0.0

    def _plan(self, trained: Collection[int]) -> None:
        self.pattern = self.planner.plan(trained)
        self.untrained = [weight for weight in self.planner.selected if id(weight.parameter) not in trained]
        weights, known = self.pattern.weights, {state.name: state for state in self.states}
        self.states = [known.get(weight.name) or ParameterState(weight, self.pattern.regrows) for weight in weights]
        # The penalty's gradient is dense, which the optimizers for sparse ones refuse.
        self._penalised = [state for state, w in zip(self.states, weights) if not has_sparse_gradient(w.use.layer)]
        widths = normalised_widths(self.planner.model)
        self._normalised = {  # the output axis of each tensor that a normalisation may follow
            place: w.layout.outputs
            for place, w in enumerate(weights)
            if w.layout and w.layout.channels(w.parameter.shape, "output", torch.device("cpu"))[1] in widths
        }
        self._gradients = GradientHooks([weight.parameter for weight in weights])

    def _hold_retired(self) -> None:
        for name, mask in self.held.items():
            local(self.pattern.retired[name]).masked_fill_(local(mask), 0)

    def _count_pruned(self) -> int:
        shards = Shards([state.parameter for state in self.states])
        return int(shards([local(state.pruned).count_nonzero() for state in self.states], "sum"))

    @torch.no_grad()
    def _adopt_zeros(self) -> tuple[float, bool]:
        """Mark the model's zeros as pruned. Return the sparsity to start from, and whether it is the final one."""
        shards, goal = Shards([state.parameter for state in self.states]), self.planner.sparsity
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

    def _observe(self) -> Sequence[Sample | None]:
        """Learn from the gradients, unless one has overflowed, as they do under ``GradScaler``."""
        samples = [state.sample(gradient) for state, gradient in zip(self.states, self._gradients.gradients())]
        if not merge_locally([sample.moment for sample in samples], "sum").isfinite():
            return [None] * len(samples)
        for state, sample in zip(self.states, samples):
            state.learn(sample)
        return samples

    def _prune(self, step: int, samples: Sequence[Sample | None]) -> None:
        schedule = self.schedule
        squares = torch.stack([state.gradient_square.to(self._zero.device) for state in self.states])
        usual = (squares.sum() / squares.count_nonzero()).nan_to_num(1)
        decay = -math.expm1(-_LATENT_DECAY * schedule.interval / self.steps)
        sparsity = max(schedule.sparsity(step, self.initial_sparsity, self.planner.sparsity), 0)
        masks = self.pattern.masks([state.score(usual, decay) for state in self.states], sparsity)
        self.settled, strength = step >= schedule.last, _STRENGTH * max(1 - step / schedule.last, 0)
        for state, mask, sample in zip(self.states, masks, samples):
            state.apply(mask, sample, schedule.softness, strength * (state in self._penalised), self.settled)

    def _block_gradients(self) -> None:
        """Those of the weights that cannot regrow; and of emptied filters, which a normalisation blows up."""
        pruned = [local(state.pruned) for state in self.states]
        if self.settled or not self.pattern.regrows:
            return self._gradients.block([mask if self.planner.sparsity else None for mask in pruned])
        empty = {
            place: pruned[place].all([axis for axis in range(pruned[place].ndim) if axis != outputs], keepdim=True)
            for place, outputs in self._normalised.items()
        }
        some = torch.stack([mask.any().to(self._zero.device) for mask in empty.values()]).tolist() if empty else []
        blocked = dict(compress(empty.items(), some))
        self._gradients.block([blocked.get(place) for place in range(len(pruned))])
