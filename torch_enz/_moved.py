"""Open the pickles of earlier releases.

A pickle names the module of each class, so a module that has moved stays importable under its former name. Where a
class has changed its attributes too, the former name leads to a stand-in that turns itself into the present class.
"""

import sys
import weakref
from importlib import import_module
from types import ModuleType
from typing import Any

from torch import nn

from .training.layers._channels import joined, layer_channels
from .training.layers._layouts import Layout
from .training.layers._parametrizations import Use
from .training.layers._selection import Weight
from .training.regularizers._entropy_threshold import EntropyThreshold
from .training.regularizers._model_penalty import ModelPenalty
from .training.regularizers._target_penalty import TargetPenalty, _resume

_NEW_NAMES = {
    "recovery._hard_thresholding": "recovery.solvers._hard_thresholding",
    "recovery._lbfgs": "recovery.solvers._enz_recovery",
    "recovery._least_squares": "recovery.solvers._reweighted_least_squares",
    "recovery._result": "recovery.core._result",
    "recovery._shrinkage": "recovery.solvers._reweighted_shrinkage",
    "recovery._soft_thresholding": "recovery.solvers._soft_thresholding",
    "training._channels": "training.layers._channels",
    "training._layouts": "training.layers._layouts",
    "training._parametrizations": "training.layers._parametrizations",
    "training.pruning._optimizers": "training._hooks",
}


class _Weight:
    def __new__(cls, name: str, parameter: nn.Parameter, *fields: Any) -> Any:
        if len(fields) == 1:  # the first release kept only the axis of the outputs
            fields = Use(nn.Module(), name, name), Layout(fields[0], 1 - fields[0]) if parameter.ndim > 1 else None
        return Weight(name, parameter, *fields)


class _ModelPenalty(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" not in state:
            layers = layer_channels(state["_weights"], state["group"]) if state["group"] else []
            state["_channels"] = joined(layers) if layers else None
            state["_lengths"] = [layer.length for layer in layers]
            state["_model"] = [nn.ParameterList(weight.parameter for weight in state["_weights"])]
        object.__setattr__(self, "__class__", ModelPenalty)
        nn.Module.__setstate__(self, state)


class _EntropyThreshold(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, EntropyThreshold(state["features"]), state)


class _TargetPenalty(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, TargetPenalty(state["count"], state["steps"], dim=state["dim"], alpha=state["alpha"]), state)


def _become(stand_in: nn.Module, present: nn.Module, state: dict[str, Any]) -> None:
    """The parameters stay the same objects, since an optimizer in the same pickle refers to them."""
    present.to(next(iter(state["_buffers"].values())).device).train(state["training"])
    present.load_state_dict(state["_parameters"] | state["_buffers"], assign=True)
    object.__setattr__(stand_in, "__class__", type(present))
    nn.Module.__setstate__(stand_in, vars(present))
    for hook in stand_in._load_state_dict_pre_hooks.values():  # each refers to its module weakly
        vars(hook)["module"] = weakref.ref(stand_in)


_STAND_INS: dict[str, dict[str, Any]] = {
    "training._entropy_threshold": {"EntropyThreshold": _EntropyThreshold},
    "training._model_penalty": {"ModelPenalty": _ModelPenalty},
    "training._selection": {"Weight": _Weight},
    "training._target_penalty": {"TargetPenalty": _TargetPenalty, "_resume": _resume},
}


def register_former_names() -> None:
    for former, present in _NEW_NAMES.items():
        sys.modules[f"{__package__}.{former}"] = import_module(f"{__package__}.{present}")
    for former, contents in _STAND_INS.items():
        module = sys.modules[f"{__package__}.{former}"] = ModuleType(f"{__package__}.{former}")
        vars(module).update(contents)
