"""Copies of a model to try a removal on, and runs of them that repeat exactly."""

import copy
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ...layers._channels import listed
from .._calling import as_plain, call


def plain_copy(model: nn.Module) -> nn.Module:
    """Without the wrappers that Accelerate and Lightning put over its methods, for autocast or ``torch.compile``."""
    twin = copy.deepcopy(model)
    for module in twin.modules():
        for name, value in list(vars(module).items()):
            if hasattr(type(module), name) and hasattr(value, "__wrapped__"):
                del vars(module)[name]
    return twin


def trial_copy(model: nn.Module) -> nn.Module:
    return plain_copy(model).to("cpu", torch.float32).eval()


@contextmanager
def restoring(twin: nn.Module, layers: Collection[str]) -> Iterator[None]:
    """Afterwards undo any change to these layers, and to any module's attributes. A deep copy takes far longer."""
    saved = {module: dict(vars(module)) for module in twin.modules()}
    tied: dict[int, Any] = {}
    for layer in map(twin.get_submodule, layers):
        layer._parameters, layer._buffers = copy.deepcopy((layer._parameters, layer._buffers), tied)
    try:
        yield
    finally:
        for module, attributes in saved.items():
            module.__dict__ = attributes


@torch.no_grad()
def with_random_constants(twin: nn.Module) -> nn.Module:
    """Parameters that start at a constant, often 0, would hide a fault until they are trained."""
    generator = torch.Generator().manual_seed(0)
    for parameter in twin.parameters():
        if parameter.numel() and parameter.min() == parameter.max():
            low = 0.5 if parameter.ndim < 2 else -1.0
            parameter.uniform_(low, 1.0, generator=generator).div_(parameter[0].numel() ** 0.5 if parameter.ndim else 1)
    return twin


class Examples:
    """The caller's inputs, and the modes that the model can run them in. ``order`` names the modules as they finish."""

    def __init__(self, twin: nn.Module, inputs: Any) -> None:
        self._inputs = tree_map_only(Tensor, _on_cpu, as_plain(inputs))
        self._orders = {False: self._order(twin, training=False)}
        with suppress(Exception):  # a detector cannot train without targets
            self._orders[True] = self._order(twin, training=True)
        self._widest = max(self._orders, key=lambda training: len(self._orders[training]))
        self.order = self._orders[self._widest]

    def run(self, twin: nn.Module) -> list[Tensor]:
        """The outputs in all the modes."""
        return [output for training in self._orders for output in self._run(twin, training)]

    def widest_run(self, twin: nn.Module) -> list[Tensor]:
        """The outputs in the mode that runs the most modules."""
        return self._run(twin, self._widest)

    def warn_of_unchecked(self, twin: nn.Module) -> None:
        unchecked = [
            name for name, layer in twin.named_modules() if name not in self.order and hasattr(layer, "weight")
        ]
        if True not in self._orders and unchecked:
            warnings.warn(
                "the model does not run on example_inputs in train(), so these layers are not checked, and may not fit"
                f" the compact model: {listed(unchecked)}. Give inputs that it can train on",
                stacklevel=2,
            )

    @torch.no_grad()
    def _order(self, twin: nn.Module, training: bool) -> list[str]:
        order: dict[str, None] = {}
        with ExitStack() as hooks:
            for name, module in twin.named_modules():
                hooks.enter_context(module.register_forward_hook(lambda *_, name=name: order.setdefault(name)))
            self._run(twin, training)
        return list(order)

    def _run(self, twin: nn.Module, training: bool) -> list[Tensor]:
        for module in twin.modules():  # torch's own layers have no branches, and batch statistics need a large batch
            own_layer = type(module).__module__.startswith("torch.nn") or isinstance(
                module, nn.modules.batchnorm._NormBase
            )
            module.training = training and not own_layer
        with torch.random.fork_rng([]), _WithoutDropout():
            torch.default_generator.manual_seed(0)
            outputs = call(twin, self._inputs)
        tensors = [leaf for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor) and leaf.is_floating_point()]
        if not tensors:
            raise ValueError(f"the model returns no floating tensor, but {type(outputs).__name__}")
        return tensors


class _WithoutDropout(TorchFunctionMode):
    """With fewer channels, dropout would draw other masks."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        kwargs = kwargs or {}
        if "dropout" in name and args:
            return args[0]
        return function(*args, **({**kwargs, "dropout_p": 0.0} if "dropout_p" in kwargs else kwargs))


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float32 if tensor.is_floating_point() else None, copy=True)
