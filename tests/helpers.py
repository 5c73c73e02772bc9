"""Tools that several test files use."""

import os
import sys
from collections import Counter
from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

needs_fsdp_on_cpu = pytest.mark.skipif(torch.__version__ < "2.8", reason="FSDP2 in older torch needs a GPU")


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    WAITING = frozenset(
        [
            "item",
            "tolist",
            "numpy",
            "cpu",
            "nonzero",
            "equal",
            "__bool__",
            "__float__",
            "__int__",
            "__index__",
        ]
    )

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        by_mask = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += name in self.WAITING or by_mask
        return func(*args, **(kwargs or {}))


class Operations(TorchDispatchMode):
    """Counts the operations that would each launch a kernel: all but views."""

    def __init__(self):
        super().__init__()
        self.names = Counter()

    @property
    def count(self):
        return self.names.total()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view:
            self.names[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def no_default_device():
    """A tensor made without naming a device lands on ``meta``, and fails when it meets a real one."""
    with torch.device("meta"):
        yield


def relative_error(estimate, truth):
    return (estimate - truth).norm(dim=-1) / truth.norm(dim=-1)


def gradient(function, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


def on_loopback():
    """An environment in which gloo talks over the loopback interface only."""
    return {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
