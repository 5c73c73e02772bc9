"""The precision and the autograd mode that the code works in."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """No graph and no autocast, whatever the caller has turned on."""
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        if torch.is_autocast_enabled("cuda"):
            with torch.autocast("cuda", enabled=False):
                yield
        else:
            yield


def in_func_transform() -> bool:
    """Inside ``vmap``, ``grad`` or another of ``torch.func``. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
