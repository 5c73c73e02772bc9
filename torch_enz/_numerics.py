"""The precision and the autograd mode that the code works in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ._precision import full_precision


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


def in_func_transform() -> bool:
    """Inside ``vmap``, ``grad`` or another of ``torch.func``. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def without_autograd_records(own_code_only: bool) -> AbstractContextManager[Any]:
    """Inference mode, which is a fifth faster on small tensors, unless a caller's code or transform would run in it."""
    return torch.inference_mode() if own_code_only and not in_func_transform() else nullcontext()


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
