"""Full float32 products for a while, whatever the caller has set, and through whichever of torch's two interfaces.

The older interface has one flag for matrix products and one for cuDNN. The newer has an ``fp32_precision`` for each
backend and operation. Setting the older sets the newer, and reading the older raises where the two disagree.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import Any

import torch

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
    cudnn, newer = torch.backends.cudnn, hasattr(torch.backends, _NEWER)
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
