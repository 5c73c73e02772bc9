"""Adapters to other libraries. Each is imported when first used."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("deepinv", "lightning", "sklearn", "transformers"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
