"""A pickle names the module of each class, so a module that has moved stays importable under its former name."""

import sys
from importlib import import_module

_NEW_NAMES = {"training.pruning._optimizers": "training._hooks"}


def register_former_names() -> None:
    for former, present in _NEW_NAMES.items():
        sys.modules[f"{__package__}.{former}"] = import_module(f"{__package__}.{present}")
