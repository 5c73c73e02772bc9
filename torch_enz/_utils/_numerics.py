"""The precision and the autograd mode that the code works in.

torch has two interfaces for TF32. The older has one flag for matrix products and one for cuDNN. The newer has an
``fp32_precision`` for each backend and operation. Setting the older sets the newer, and reading the older raises where
the two disagree.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache, partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

_NEWER = "fp32_precision"
_PARENTS = ("backends", "backends.cudnn", "backends.mkldnn")
_OPERATIONS = ("cuda.matmul", "mkldnn.matmul", "mkldnn.conv", "cudnn.conv", "cudnn.rnn")


class _SharedContext:
    """The settings are global, so the first thread to come in changes them, and the last to leave puts them back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(_without_tf32())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


_SHARED = _SharedContext()


def full_precision() -> _SharedContext:
    return _SHARED


@contextmanager
def _without_tf32() -> Iterator[None]:
    cudnn = torch.backends.cudnn
    newer = hasattr(torch.backends, _NEWER)
    operations = [_setting(f"backends.{name}") for name in _OPERATIONS if newer]
    with ExitStack() as undo:
        # A setting of "none" reads as its parent's, so the parents are cleared first to learn each one's own.
        for parent in map(_setting, _PARENTS if newer else ()):
            _switch(undo, partial(getattr, parent, _NEWER), partial(setattr, parent, _NEWER), "none")
        for operation in operations:
            undo.callback(setattr, operation, _NEWER, getattr(operation, _NEWER))
        _switch(undo, lambda: cudnn.allow_tf32, partial(setattr, cudnn, "allow_tf32"), False)
        for operation in operations:
            setattr(operation, _NEWER, "ieee")
        _switch(undo, torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest")
        yield


def _setting(path: str) -> Any:
    return attrgetter(path)(torch)


def _switch(undo: ExitStack, read: Callable[[], Any], write: Callable[[Any], None], value: Any) -> None:
    with suppress(RuntimeError):
        if (before := read()) != value:
            write(value)
            undo.callback(write, before)


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """No graph, no autocast and no TF32, whatever the caller has turned on."""
    with torch.no_grad(), full_precision(), torch.autocast("cpu", enabled=False):
        if torch.is_autocast_enabled("cuda"):
            with torch.autocast("cuda", enabled=False):
                yield
        else:
            yield


def as_constant(x: Tensor) -> Tensor:
    """Detached, unless a graph is being recorded, as only ``differentiable=True`` does in a solver."""
    return x if torch.is_grad_enabled() else x.detach()


def table_like(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Fixed numbers in the dtype and on the device of ``like``. They are copied there once, and must not be changed."""
    return _table(values, like.dtype, like.device)


@cache
@torch.inference_mode(False)  # the cached tensor must stay usable under autograd
def _table(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def in_func_transform() -> bool:
    """Inside ``vmap``, ``grad`` or another of ``torch.func``. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def without_autograd_records(own_code_only: bool) -> AbstractContextManager[Any]:
    """Inference mode, which is a fifth faster on small tensors, unless a caller's code or transform would run in it."""
    return torch.inference_mode() if own_code_only and not in_func_transform() else nullcontext()


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
