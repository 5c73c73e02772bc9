"""``Proximal``: its arguments, its hook on the optimizer and its stored state."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...._utils._checks import check_count, check_number, formerly
from ....penalties._separable import SeparablePenalty
from ....penalties._unnormalized import UnnormalizedEntropyPenalty
from ..._hooks import OptimizerHooks, Step, parameters_of
from ...layers._channels import listed
from ...layers._selection import Selection, as_list, same_parameters
from ...layers._shards import check_sharded_alike, gradient_of, is_distributed, local
from ._blocks import Blocks, Entries, chosen_weights, input_groups, make_blocks
from ._copies import Copies
from ._count_search import CountSearch
from ._metric import MeasuredMetric, Metric, Settings, metric_reader
from ._shrinkage import EntryShrinkage, GroupShrinkage, Shrinkage, Term

_FORMAT_VERSION = 2


class Proximal:
    """Makes weights exactly zero, by a proximal step after each ``optimizer.step()``. The training loop stays as it is.

    It minimises loss + λ · Σ cost(a / C), where each a is the magnitude of a weight or the ℓ2 norm of a group. Give
    either ``lam``, which is λ, or ``count`` and ``steps``, for which it finds λ and C itself. The optimizer
    keeps this object alive, so you need a reference only to call its methods, and the optimizer's ``state_dict`` holds
    its state. It replaces a ``Proximal`` or :class:`Sparsifier` that the optimizer has on the same weights.

    Args:
        model: A network, or a tensor, or an iterable of tensors. Of a network the weight matrices and kernels are
            penalised. Plain tensors are all penalised, and their axes are read as (outputs, inputs, ...).
        optimizer: Any optimizer, plain or wrapped, that trains every penalised weight. The step sizes of ``SGD``,
            ``Adam``, ``AdamW``, ``RMSprop`` and ``Adagrad`` are read from it. Those of others are measured, which takes
            16 bytes for each weight.
        lam: The weight λ ≥ 0, in the units of the loss. With a nonconvex penalty, the minimum is a local one.
            ``strength`` is another name for it.
        count: The number of nonzero weights or groups to end with, over all selected layers together.
        steps: The number of optimizer steps in the whole run; only with ``count``. The choice is final after 85% of
            them. From then on the zeros are held, and the other weights train without a penalty.
        penalty: A :class:`SeparablePenalty`. The default is the unnormalized entropy, with C = 1 under ``lam``.
            Under ``count``, a ``scale`` that is a number or a tensor is kept, and a rule such as ``"l2"`` is
            replaced by the C that is found.
        groups: ``None`` for single weights; ``"input"`` or ``"output"`` for each layer's input or output channels; or
            labels, where equal labels form one group. Give one label for each input of the selected layers, or an
            array in the shape of the weight.
        include: The parts of a network to penalise: names of modules or parameters (``*`` is a wildcard), module
            types, or a list of them. By default, all.
        exclude: The parts to leave out, in the same form.

    Raises:
        TypeError: If ``optimizer`` is not a torch optimizer, or ``penalty`` is not a :class:`SeparablePenalty`.
        ValueError: If the settings contradict each other, or a selected weight cannot be shrunk.

    Warns:
        RuntimeWarning: Under ``count``, when the final choice is made, if the penalty had not come near the count,
            if too few weights can be nonzero, or if a layer is left without any.
        UserWarning: If ``count`` is shared by more layers than it seems to be meant for, or the optimizer is ``LBFGS``
            or ``Rprop``, which have no step size.

    Example:
        >>> x = torch.randn(200, 10)
        >>> y = x[:, [2]] - x[:, [7]].abs()
        >>> model = torch.nn.Sequential(torch.nn.Linear(10, 16), torch.nn.ReLU(), torch.nn.Linear(16, 1))
        >>> optimizer = torch.optim.Adam(model.parameters(), 0.01)
        >>> proximal = te.Proximal(model, optimizer, count=2, steps=300, groups="input", include="0")
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (model(x) - y).square().mean().backward()
        ...     optimizer.step()
        >>> proximal.support()["0.weight"].nonzero().flatten()
        tensor([2, 7])
    """

    @formerly(strength="lam", group="groups")
    def __init__(
        self,
        model: nn.Module | Tensor | Iterable[Tensor],
        optimizer: torch.optim.Optimizer,
        *,
        lam: float | None = None,
        count: int | None = None,
        steps: int | None = None,
        penalty: SeparablePenalty | None = None,
        groups: Any = None,
        include: Selection = None,
        exclude: Selection = None,
    ) -> None:
        _check_mode(lam, count, steps)
        self._hooks = OptimizerHooks([optimizer])
        self._penalty = UnnormalizedEntropyPenalty("l2" if count else 1.0) if penalty is None else _checked(penalty)
        include = as_list(include)
        weights = chosen_weights(model, include, exclude)
        self._blocks = make_blocks(weights, groups)
        self._parameters = [parameter for block in self._blocks for parameter in block.parameters]
        self._names: dict[Tensor, str] = {weight.parameter: weight.name for weight in weights}
        self._is_network = isinstance(model, nn.Module)
        self._check_trained()
        self._read_metric = metric_reader(self._hooks.optimizers[0])
        self._measured_metric = None if self._read_metric else MeasuredMetric(self._parameters)
        self._strength = 0.0 if lam is None else check_number("lam", lam)
        self._search: CountSearch | None = None
        if count is not None:
            total = sum(block.length for block in self._blocks)
            count = check_count("count", count, most=total)
            copies = [Copies(*inputs) for inputs in input_groups(weights, self._blocks) if count < total]
            self._search = CountSearch(self._blocks, count, check_count("steps", steps), copies)
            self._check_reach(count, isinstance(groups, str) and groups == "input", len(include or ()))
        self._step = 0
        self._compiled = False
        self._planned: tuple[object, Shrinkage] | None = None
        self._hooks.attach(self)

    def support(self) -> dict[str, Tensor]:
        """Say what is nonzero now.

        Returns:
            A boolean mask for the name of each penalised weight; plain tensors are named ``"0"``, ``"1"`` and so on.
            The mask has the weight's shape without ``groups``, one entry a channel under ``"input"`` or ``"output"``,
            and the shape of the labels otherwise. Under FSDP2 every rank must make the call, and gets whole masks.
        """
        return {self._names[p]: mask for block in self._blocks for p, mask in block.support().items()}

    def compile(self) -> "Proximal":
        """Fuse the step on single weights into one kernel with ``torch.compile``.

        The next step compiles it, which takes some seconds. Steps on groups are not affected.

        Returns:
            This object.
        """
        self._compiled = True
        return self

    @torch.no_grad()
    def apply_to(self, other: nn.Module | Tensor | Iterable[Tensor]) -> None:
        """Set the weights that are zero in the model to zero in a copy of it, in place.

        Once the choice under ``count`` is final, that choice is applied, whatever the model holds by then.

        Args:
            other: A copy of what was passed as ``model``, such as an average of its weights. It may also be the model
                itself, after a trainer has put an average into it.

        Raises:
            ValueError: If it lacks one of the penalised weights, or is sharded otherwise.

        Example:
            >>> weights = torch.tensor([1.0, 0.01], requires_grad=True)
            >>> average = weights.detach().clone()
            >>> optimizer = torch.optim.SGD([weights], 0.1)
            >>> proximal = te.Proximal(weights, optimizer, lam=1, penalty=te.L1Penalty())
            >>> optimizer.step()
            >>> proximal.apply_to(average)
            >>> average
            tensor([1., 0.])
        """
        if isinstance(other, nn.Module) != self._is_network:
            wanted = "a torch.nn.Module" if self._is_network else "a tensor or an iterable of tensors"
            raise ValueError(f"other must be {wanted}, as model was, got {type(other).__name__}")
        named = {self._names[parameter]: parameter for parameter in self._parameters}
        twins = same_parameters(named, other if isinstance(other, nn.Module) else _numbered(other))
        check_sharded_alike(named, twins)
        if self._search and self._search.is_final:
            kept = self._search.kept()
        else:
            flags = [block.sizes().flatten() != 0 for block in self._blocks]
            kept = torch.cat([own.to(flags[0].device) for own in flags])
        for twin, mask in zip(twins, self._shrinkage().masks(kept)):
            local(twin).masked_fill_(mask.to(local(twin).device) == 0, 0)

    def remove(self) -> None:
        """Detach from the optimizer. The weights stay as they are, and further training fills in the zeros."""
        self._hooks.remove()

    def state_dict(self) -> dict[str, Any]:
        """Copy the state. The optimizer's ``state_dict`` holds it too, so there is seldom a need to save it.

        Returns:
            A dict of numbers and tensors.
        """
        search = self._search
        return {
            "format_version": _FORMAT_VERSION,
            **self._settings(),
            "step": self._step,
            "search": {key: value.clone() for key, value in search.state_dict().items()} if search else {},
            # Shards would differ from rank to rank. The weights' zeros tell the choice as well.
            "kept": search.kept_by_block() if search and not any(map(is_distributed, self._parameters)) else [],
            "statistics": {key: tensor.clone() for key, tensor in self._statistics().items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run.

        Args:
            state: What :meth:`state_dict` returned for the same layers, ``count`` and ``steps``.

        Raises:
            ValueError: If the state was saved with other settings.
        """
        if state.get("format_version") not in (1, _FORMAT_VERSION) or "lengths" not in state:
            raise ValueError("state was not saved by Proximal.state_dict(), or was saved by a later torch_enz")
        for name, value in self._settings().items():
            if state[name] != value:
                what = "numbers of weights or groups" if name == "lengths" else name
                raise ValueError(
                    f"the state has {what} = {state[name]}, and this Proximal has {value}. Build it with the same"
                    " layers, groups, count and steps as the one that saved the state"
                )
        statistics = self._statistics()
        saved = state.get("statistics", {})
        for key in statistics.keys() & saved.keys():
            if saved[key].shape != statistics[key].shape:
                raise ValueError("the state is for weights of other shapes. Build this Proximal on the same model")
        self._step = state["step"]
        if self._search:
            self._search.load_state_dict(state["search"])
            self._search.load_kept(state["kept"])
        for key, tensor in statistics.items():  # those that format 1 or another optimizer lacks are learnt anew
            if key in saved:
                local(tensor).copy_(local(saved[key]))
            else:
                local(tensor).zero_()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_planned": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_hooks" not in state:  # a pickle of an earlier release
            self._hooks = OptimizerHooks(vars(self).pop("_optimizer"))
            self._measured_metric = None
            self._planned = None
            if vars(self).pop("_handle"):
                self._hooks.attach(self)

    def _statistics(self) -> dict[str, Tensor]:
        measured = self._measured_metric.tensors if self._measured_metric else {}
        copies = enumerate(self._search.copies if self._search else ())
        return measured | {f"copies.{name}.{i}": tensor for i, own in copies for name, tensor in own.tensors.items()}

    def _settings(self) -> dict[str, Any]:
        count, steps = (self._search.count, self._search.steps) if self._search else (None, None)
        return {"count": count, "steps": steps, "lengths": [block.length for block in self._blocks]}

    def _check_trained(self) -> None:
        trained = set(parameters_of(self._hooks.optimizers[0]))
        if missing := [self._names[parameter] for parameter in self._parameters if parameter not in trained]:
            raise ValueError(
                f"optimizer does not train {len(missing)} of the selected parameters, such as {missing[0]}. Add them"
                " to the optimizer, or leave them out with include or exclude"
            )

    def _check_reach(self, count: int, of_inputs: bool, selectors: int) -> None:
        """Warn of a count that reads like one for the first layer alone, or that must leave a layer empty."""
        layers = len(self._blocks)
        if layers > max(selectors, 1) and (count <= self._blocks[0].length if of_inputs else count < layers):
            names = [self._names[block.parameters[0]] for block in self._blocks]
            choice = f'include="{names[0]}"' if self._is_network else "only its weight"
            if self._is_network or of_inputs:
                warnings.warn(
                    f"count={count} is shared by {layers} layers: {listed(names)}. To count in the first alone, pass"
                    f" {choice}. To silence this, list the layers in include",
                    stacklevel=3,
                )

    def _saved_state(self) -> dict[str, Any]:
        return self.state_dict()

    def _resume_from(self, state: Mapping[str, Any]) -> None:
        self.load_state_dict(state)

    def _governed_weights(self) -> Sequence[Tensor]:
        return self._parameters

    def _is_at_start(self) -> bool:
        return self._search is not None and self._step == 0

    def _before_optimizer(self, step: Step) -> None:
        search = self._search
        taken = self._step
        shrinkage = self._shrinkage()
        if search and taken >= search.last_step:
            if not search.is_final:  # a resumed run on shards, whose nonzeros are those that were chosen
                search.choose()
            if self._measured_metric:  # such an optimizer may mix the entries of a matrix, or keep a copy of them
                gradients = [torch.zeros_like(p) if p.grad is None else gradient_of(p) for p in self._parameters]
                shrinkage.restrict(list(map(local, gradients)), search.kept())
            return
        if search and search.is_due(taken):
            search.observe(step, taken)
        shrinkage.note_start()
        if search and search.is_due(taken):
            search.steer(shrinkage.values_at_start(), taken)
        if self._measured_metric:
            self._measured_metric.before(step)

    def _after_optimizer(self, step: Step) -> None:
        self._step += 1
        search = self._search
        shrinkage = self._shrinkage()
        if search is None or self._step < search.last_step:
            metric = self._metric(step)
            shrinkage.shrink(self._term(metric.rates.new_ones(())), metric, self._compiled)
        elif search.is_final:
            shrinkage.restrict(list(map(local, self._parameters)), search.kept())
        else:
            self._finish(search)

    def _shrinkage(self) -> Shrinkage:
        """It is planned anew when the model has moved to another device or dtype."""
        kinds = [(parameter.device, parameter.dtype) for parameter in self._parameters]
        if self._planned is None or self._planned[0] != kinds:
            self._planned = kinds, _plan(self._blocks)
        return self._planned[1]

    def _metric(self, step: Step) -> Metric:
        if self._measured_metric:
            return self._measured_metric.after(step)
        assert self._read_metric is not None
        return self._read_metric(Settings(step, self._parameters))

    def _term(self, one: Tensor) -> Term:
        """Under a count, the search's C takes the place of a rule for it."""
        search = self._search
        scale = self._penalty.scale
        if isinstance(scale, str):
            scale = search.scale if search else self._penalty._unit(self._shrinkage().values())
        scale = one * (scale.to(one.device, non_blocking=True).reshape(()) if isinstance(scale, Tensor) else scale)
        return Term(self._penalty, search.controller.strength * scale if search else one * self._strength, scale)

    def _finish(self, search: CountSearch) -> None:
        """Make the final choice, and warn of each check that it fails. This step alone synchronises with the host."""
        problems = search.choose()
        shrinkage = self._shrinkage()
        kept = search.kept()
        shrinkage.restrict(list(map(local, self._parameters)), kept)
        if self._measured_metric:
            self._hooks.clear(zip(self._parameters, (mask == 0 for mask in shrinkage.masks(kept))))
        support = self.support()
        in_use = torch.stack([mask.any().to(search.scale.device) for mask in support.values()]).tolist()
        if emptied := [name for name, used in zip(support, in_use) if self._is_network and not used]:
            problems.append(
                f"it left no nonzero weight in {', '.join(emptied)}, so nothing passes through there. Unless that is"
                " intended, raise count or exclude those layers"
            )
        for problem in problems:
            warnings.warn(f"Proximal has made its final choice, but {problem}", RuntimeWarning, stacklevel=2)


def _plan(blocks: Blocks) -> Shrinkage:
    kind: Any = EntryShrinkage if isinstance(blocks[0], Entries) else GroupShrinkage
    return kind(blocks)


def _numbered(tensors: Tensor | Iterable[Tensor]) -> dict[str, Tensor]:
    unique = [tensors] if isinstance(tensors, Tensor) else dict.fromkeys(tensors)
    return {str(place): tensor for place, tensor in enumerate(unique)}


def _check_mode(lam: float | None, count: int | None, steps: int | None) -> None:
    if lam is not None and count is not None:
        raise ValueError("lam and count contradict each other, since count finds lam. Give only one")
    if lam is None and count is None:
        raise ValueError("give either lam, or count together with steps")
    if count is not None and steps is None:
        raise ValueError("count needs steps, the number of optimizer steps in the whole run")
    if count is None and steps is not None:
        raise ValueError("steps is used only with count. With lam, leave steps out")


def _checked(penalty: Any) -> SeparablePenalty:
    if not isinstance(penalty, SeparablePenalty):
        raise TypeError(
            f"penalty must be an instance of a SeparablePenalty, such as UnnormalizedEntropyPenalty() or L1Penalty(),"
            f" got {penalty!r}. Other penalties have no proximal step: use them through ModelPenalty"
        )
    if penalty.dim is not None:
        raise ValueError(f"penalty must have dim=None, got dim={penalty.dim}. Use groups for channels")
    if penalty.eps:
        raise ValueError(f"penalty must have eps=0, got eps={penalty.eps:g}: a smoothed penalty gives no exact zeros")
    if isinstance(penalty.scale, Tensor) and penalty.scale.numel() != 1:
        raise ValueError(f"penalty must have a single scale, got one of shape {tuple(penalty.scale.shape)}")
    return penalty
