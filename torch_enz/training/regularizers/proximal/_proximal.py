"""``Proximal``: its arguments, its hook on the optimizer and its stored state."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...._checks import check_count, check_number
from ...._numerics import widest
from ....measures._evaluation import Vector
from ....penalties._separable import SeparablePenalty
from ....penalties._unnormalized import UnnormalizedEntropyPenalty
from ...layers._selection import Selection
from ._blocks import Term
from ._count_search import CountSearch
from ._grouping import chosen_weights, make_blocks
from ._metric import current_metrics, metric_reader

_FORMAT_VERSION = 1


class Proximal:
    """Makes weights exactly zero, by a proximal step after each ``optimizer.step()``. The training loop stays as it is.

    It minimises loss + λ · Σ cost(a / C), where each a is the magnitude of a weight or the ℓ2 norm of a group. Give
    either ``strength``, which is λ, or ``count`` and ``steps``, for which it finds λ and C itself. The optimizer
    keeps this object alive, so you need a reference only to call its methods.

    Args:
        model: A network, or a tensor, or an iterable of tensors. Of a network the weight matrices and kernels are
            penalised. Plain tensors are all penalised, and their axes are read as (outputs, inputs, ...).
        optimizer: ``SGD``, ``Adam``, ``AdamW``, ``RMSprop`` or ``Adagrad`` of ``torch.optim``, with any options. It
            must train every penalised weight.
        strength: The weight λ ≥ 0, in the units of the loss. With a nonconvex penalty, the minimum is a local one.
        count: The number of nonzero weights or groups to end with, over all selected layers together.
        steps: The number of optimizer steps in the whole run; only with ``count``. The choice is final after 85% of
            them. From then on the zeros are held, and the other weights train without a penalty.
        penalty: A :class:`SeparablePenalty`. The default is the unnormalized entropy, with C = 1 under ``strength``.
            Under ``count``, a ``scale`` that is a number or a tensor is kept, and a rule such as ``"l2"`` is
            replaced by the C that is found.
        group: ``None`` for single weights; ``"input"`` or ``"output"`` for each layer's input or output channels; or
            labels, where equal labels form one group. Give one label for each input of the selected layers, or an
            array in the shape of the weight.
        include: The parts of a network to penalise: names of modules or parameters (``*`` is a wildcard), module
            types, or a list of them. By default, all.
        exclude: The parts to leave out, in the same form.

    Raises:
        TypeError: If the optimizer or the penalty is of another kind.
        ValueError: If the settings contradict each other, or a selected weight cannot be shrunk.

    Warns:
        RuntimeWarning: Under ``count``, when the final choice is made, if the penalty had not come near the count,
            if too few weights can be nonzero, or if a layer is left without any.

    Example:
        >>> x = torch.randn(200, 10)
        >>> y = x[:, [2]] - x[:, [7]].abs()
        >>> model = torch.nn.Sequential(torch.nn.Linear(10, 16), torch.nn.ReLU(), torch.nn.Linear(16, 1))
        >>> optimizer = torch.optim.Adam(model.parameters(), 0.01)
        >>> proximal = te.Proximal(model, optimizer, count=2, steps=300, group="input", include="0")
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (model(x) - y).square().mean().backward()
        ...     optimizer.step()
        >>> proximal.support()["0.weight"].nonzero().flatten()
        tensor([2, 7])
    """

    def __init__(
        self,
        model: nn.Module | Tensor | Iterable[Tensor],
        optimizer: torch.optim.Optimizer,
        *,
        strength: float | None = None,
        count: int | None = None,
        steps: int | None = None,
        penalty: SeparablePenalty | None = None,
        group: Any = None,
        include: Selection = None,
        exclude: Selection = None,
    ) -> None:
        _check_mode(strength, count, steps)
        self._read_metric = metric_reader(optimizer)
        self._penalty = UnnormalizedEntropyPenalty("l2" if count else 1.0) if penalty is None else _checked(penalty)
        weights = chosen_weights(model, include, exclude)
        self._blocks = make_blocks(weights, group)
        self._parameters = [parameter for block in self._blocks for parameter in block.parameters]
        self._names: dict[Tensor, str] = {weight.parameter: weight.name for weight in weights}
        self._optimizer, self._is_network = optimizer, isinstance(model, nn.Module)
        self._check_trained()
        self._strength = 0.0 if strength is None else check_number("strength", strength)
        self._search: CountSearch | None = None
        if count is not None:
            count = check_count("count", count, most=sum(block.length for block in self._blocks))
            self._search = CountSearch(self._blocks, count, check_count("steps", steps))
        self._step, self._compiled = 0, False
        self._handle: Any = optimizer.register_step_post_hook(self._hook)

    def support(self) -> dict[str, Tensor]:
        """Say what is nonzero now.

        Returns:
            A boolean mask for the name of each penalised weight; plain tensors are named ``"0"``, ``"1"`` and so on.
            The mask has the weight's shape without ``group``, one entry a channel under ``"input"`` or ``"output"``,
            and the shape of the labels otherwise.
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

    def remove(self) -> None:
        """Detach from the optimizer. The weights stay as they are, and further training fills in the zeros."""
        if self._handle is not None:
            self._handle.remove()
            self._handle = None

    def state_dict(self) -> dict[str, Any]:
        """Copy the state. Save it beside the model's and the optimizer's.

        Returns:
            A dict of numbers and tensors.
        """
        search = self._search
        return {
            "format_version": _FORMAT_VERSION,
            **self._settings(),
            "step": self._step,
            "search": {key: value.clone() for key, value in search.state_dict().items()} if search else {},
            "kept": [bits.clone() for bits in search.kept] if search else [],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run.

        Args:
            state: What :meth:`state_dict` returned for the same layers, ``count`` and ``steps``.

        Raises:
            ValueError: If the state was saved with other settings.
        """
        if state.get("format_version") != _FORMAT_VERSION or "lengths" not in state:
            raise ValueError("state was not saved by Proximal.state_dict(), or was saved by a later torch_enz")
        for name, value in self._settings().items():
            if state[name] != value:
                what = "numbers of weights or groups" if name == "lengths" else name
                raise ValueError(
                    f"the state has {what} = {state[name]}, and this Proximal has {value}. Build it with the same"
                    " layers, group, count and steps as the one that saved the state"
                )
        self._step = state["step"]
        if self._search:
            self._search.load_state_dict(state["search"])
            self._search.kept = [bits.clone() for bits in state["kept"]]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_handle": self._handle is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an optimizer has no hooks, so a copy of this object attaches itself anew."""
        vars(self).update(state)
        self._handle = self._optimizer.register_step_post_hook(self._hook) if state["_handle"] else None

    def _settings(self) -> dict[str, Any]:
        count, steps = (self._search.count, self._search.steps) if self._search else (None, None)
        return {"count": count, "steps": steps, "lengths": [block.length for block in self._blocks]}

    def _check_trained(self) -> None:
        trained = {parameter for group in self._optimizer.param_groups for parameter in group["params"]}
        if missing := [self._names[parameter] for parameter in self._parameters if parameter not in trained]:
            raise ValueError(
                f"optimizer does not train {len(missing)} of the selected parameters, such as {missing[0]}. Add them"
                " to the optimizer, or leave them out with include or exclude"
            )

    def _hook(self, *_: Any) -> None:
        if torch.compiler.is_compiling():  # tracing the step counter would recompile at every step
            torch.compiler.disable(self._after_step)(compiled=True)
        else:
            self._after_step(self._compiled)

    @torch.no_grad()
    def _after_step(self, compiled: bool) -> None:
        self._step += 1
        search = self._search
        if search is None:
            self._shrink(self._strength, self._own_scale(), compiled)
        elif self._step < search.last_step:
            if search.scale.device != self._parameters[0].device:
                search.to(self._parameters[0].device)
            scale = search.scale if isinstance(self._penalty.scale, str) else self._own_scale()
            self._shrink(search.controller.strength * scale, scale, compiled)
            search.steer(self._step, compiled)
        elif search.kept:
            search.hold()
        else:
            self._finish(search)

    def _own_scale(self) -> Tensor | float:
        """The penalty's C. A rule for it sees the sizes of all blocks as one vector."""
        is_rule = isinstance(self._penalty.scale, str)
        return self._penalty._unit(Vector([[block.sizes()] for block in self._blocks if is_rule], None))

    def _shrink(self, strength: Tensor | float, scale: Tensor | float, compiled: bool) -> None:
        device = self._parameters[0].device
        one = torch.ones((), dtype=widest(device), device=device)
        term = Term(self._penalty, one * strength, (one * scale).reshape(()))
        metrics = current_metrics(self._optimizer, self._read_metric, self._parameters)
        for block in self._blocks:
            block.shrink(term, metrics, compiled)

    def _finish(self, search: CountSearch) -> None:
        """Make the final choice, and warn of each check that it fails. This step alone synchronises with the host."""
        problems = search.choose()
        emptied = [name for name, mask in self.support().items() if self._is_network and not mask.any()]
        if emptied:
            problems.append(
                f"it left no nonzero weight in {', '.join(emptied)}, so nothing passes through there. Unless that is"
                " intended, raise count or exclude those layers"
            )
        for problem in problems:
            warnings.warn(f"Proximal has made its final choice, but {problem}", RuntimeWarning, stacklevel=2)


def _check_mode(strength: float | None, count: int | None, steps: int | None) -> None:
    if strength is not None and count is not None:
        raise ValueError("strength and count contradict each other, since count finds the strength. Give only one")
    if strength is None and count is None:
        raise ValueError("give either strength, or count together with steps")
    if count is not None and steps is None:
        raise ValueError("count needs steps, the number of optimizer steps in the whole run")
    if count is None and steps is not None:
        raise ValueError("steps is used only with count. With strength, leave steps out")


def _checked(penalty: Any) -> SeparablePenalty:
    if not isinstance(penalty, SeparablePenalty):
        raise TypeError(
            f"penalty must be an instance of a SeparablePenalty, such as UnnormalizedEntropyPenalty() or L1Penalty(),"
            f" got {penalty!r}. Other penalties have no proximal step: use them through ModelPenalty"
        )
    if penalty.dim is not None:
        raise ValueError(f"penalty must have dim=None, got dim={penalty.dim}. Use group for channels")
    if penalty.eps:
        raise ValueError(f"penalty must have eps=0, got eps={penalty.eps:g}: a smoothed penalty gives no exact zeros")
    if isinstance(penalty.scale, Tensor) and penalty.scale.numel() != 1:
        raise ValueError(f"penalty must have a single scale, got one of shape {tuple(penalty.scale.shape)}")
    return penalty
