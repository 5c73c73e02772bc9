"""Argument checks, so that every layer words its errors alike."""

import math
import numbers
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

_FILTERS = threading.RLock()
_Function = TypeVar("_Function", bound=Callable[..., Any])


def formerly(**names: str) -> Callable[[_Function], _Function]:
    """Let a function take arguments under their former names too: ``formerly(size="shape")``."""

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def renaming(*args: Any, **kwargs: Any) -> Any:
            for former in names.keys() & kwargs.keys():
                if names[former] in kwargs:
                    raise TypeError(f"{former} is another name for {names[former]}: give only {names[former]}")
                kwargs[names[former]] = kwargs.pop(former)
            return function(*args, **kwargs)

        return cast(_Function, renaming)

    return decorate


def check_number(
    name: str, value: Any, *, positive: bool = False, at_most: float = math.inf, finite: bool = True
) -> float:
    """Return ``value`` as a float if it lies in [0, at_most], or in (0, at_most] with ``positive``."""
    try:
        if isinstance(value, str):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not 0 <= number <= at_most or (positive and number == 0) or (finite and math.isinf(number)):
        opening = "(" if positive else "["
        closing = ")" if finite and math.isinf(at_most) else "]"
        raise ValueError(f"{name} must be in {opening}0, {at_most:g}{closing}, got {number:g}")
    return number


def check_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        wanted = f"at least {least}" if math.isinf(most) else f"from {least} to {most}"
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_finite(**tensors: Tensor) -> None:
    """Refuse NaN and inf, with one host synchronisation for all the tensors."""
    counts = torch.stack([(~tensor.isfinite()).sum() for tensor in tensors.values()]).tolist()
    for name, count in zip(tensors, counts):
        if count:
            raise ValueError(f"{name} must be finite, got {count} NaN or infinite values")


def check_on_device(conditions: Tensor, message: str) -> None:
    """Refuse values without a host synchronisation. A GPU reports the fault later, as it does an index out of range."""
    if torch.compiler.is_compiling():
        torch._assert_async(conditions.all(), message)
        return
    while torch._C._functorch.is_functorch_wrapped_tensor(conditions):  # vmap has no rule for an assertion
        conditions = torch._C._functorch.get_unwrapped(conditions)
    holds = conditions.all()
    try:
        torch._assert_async(holds, message)
    except RuntimeError as error:
        if message not in str(error):
            raise
        raise ValueError(message) from None


def to_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Pass a tensor through; put anything else that holds numbers on ``device``, by default the CPU."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {type(value).__name__}")
    # torch cannot share memory that is read-only, byte-swapped or walked backwards.
    if not (array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array).to(device or "cpu")


@contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    """The filters are global, and two threads that overlap in here would leave them changed for good."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
