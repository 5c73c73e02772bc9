"""Tools that several test files use."""

import os
import sys
from collections import Counter
from contextlib import contextmanager
from types import MappingProxyType

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

needs_fsdp_on_cpu = pytest.mark.skipif(torch.__version__ < "2.8", reason="FSDP2 in older torch needs a GPU")


def slow_case(*values):
    """One case of a parametrized test that is left to make test-all."""
    return pytest.param(*values, marks=pytest.mark.slow)


class HostSyncs(TorchFunctionMode):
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
    """Counts the operations that would each launch a kernel: all but views, and a question about dtypes."""

    def __init__(self):
        super().__init__()
        self.names = Counter()

    @property
    def count(self):
        return self.names.total()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view and func is not torch.ops.aten.promote_types.default:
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


class LikeCuda(Operations):
    """Rounds the inputs of float32 products to TF32 while that is on, and notes what CUDA would wait for or refuse."""

    PRODUCTS = frozenset(["mm", "bmm", "mv", "addmm", "addmv", "baddbmm", "baddbmm_", "addmm_", "convolution"])
    # Each of these returns a number, or a shape that depends on values. bincount reads both ends of its input.
    SYNCS = MappingProxyType(
        {"_local_scalar_dense": 1, "nonzero": 1, "equal": 1, "masked_select": 1, "bincount": 2, "unique_dim": 1}
        | {"item": 1, "is_nonzero": 1}  # inference mode does not break these down
        | {"_linalg_eigh": 1, "linalg_eigh": 1, "_linalg_svd": 1, "_linalg_check_errors": 1}  # these read a status
    )
    # By torch's list for use_deterministic_algorithms, in any version that we support.
    NONDETERMINISTIC = frozenset(["median", "nanmedian", "kthvalue", "histc", "put_", "put"])

    def __init__(self):
        super().__init__()
        self.syncs, self.refused = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in self.PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            args = [
                _tf32(a) if getattr(a, "dtype", None) == torch.float32 and not (name[-1] == "_" and a is args[0]) else a
                for a in args
            ]
        by_mask = name == "index" and any(getattr(index, "dtype", None) == torch.bool for index in args[1])
        self.syncs += self.SYNCS.get(name, 0) + by_mask
        if (
            (name in self.NONDETERMINISTIC and args[0].numel() > 1)
            or (name == "cumsum" and args[0].is_floating_point())
            or name == "ormqr"
        ):
            self.refused.add(name)
        return super().__torch_dispatch__(func, types, args, kwargs)

    @contextmanager
    def watching(self):
        """With the copies between host and device, which dispatch nothing on a CPU."""
        with _Copies(self), self:
            yield self


class _Copies(TorchFunctionMode):
    """Counts blocking copies. What is made with ``device="cpu"`` is on the host, and all else on the device."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name, before = kwargs or {}, getattr(func, "__name__", ""), self.gpu.syncs
        result = func(*args, **kwargs)
        places = [hasattr(value, "on_host") for value in tree_leaves((args, kwargs)) if isinstance(value, torch.Tensor)]
        on_host = kwargs.get("device") == "cpu" or (bool(places) and all(places))
        if name in ("quantile", "nanquantile") or on_host:  # a quantile checks its fraction only on a CPU
            self.gpu.syncs = before
        if name == "to" and on_host and any(isinstance(arg, torch.device | torch.Tensor) for arg in args[1:]):
            self.gpu.syncs += not kwargs.get("non_blocking")
            return result.view_as(result)
        if not on_host:
            indices = args[1] if name in ("__getitem__", "__setitem__") else ()
            by_list = any(isinstance(index, list) for index in (indices if isinstance(indices, tuple) else [indices]))
            self.gpu.syncs += by_list or name in ("tensor", "new_tensor", "tolist", "cpu")
        if isinstance(result, torch.Tensor) and (on_host or name == "cpu"):
            result = result.view_as(result) if name == "cpu" else result
            result.on_host = True
        return result


def _tf32(x):
    return ((x.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class PeakMemory(TorchDispatchMode):
    """The most bytes that new tensors held at once."""

    def __init__(self):
        super().__init__()
        self.peak, self.live = 0, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view and not func._schema.is_mutable:
            self.live[StorageWeakRef(result.untyped_storage())] = result.untyped_storage().nbytes()
        self.live = {storage: size for storage, size in self.live.items() if not storage.expired()}
        self.peak = max(self.peak, sum(self.live.values()))
        return result
