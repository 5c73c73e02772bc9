"""Settings for the tests and for the doctests of the package."""

import gc
import importlib.util
import os

import pytest
import torch
from hypothesis import settings

import torch_enz

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
# For the workers and their children: glibc then keeps freed memory, and fewer page faults are paid for.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**30))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")  # spares the compiler a trial build for each instruction set
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

_NEEDS = {f"interop/{name}.py": name for name in ("deepinv", "lightning", "sklearn", "transformers")}
_NEEDS |= {"analysis/_decay.py": "pywt", "plots.py": "matplotlib"}
collect_ignore = [f"torch_enz/{file}" for file, module in _NEEDS.items() if not importlib.util.find_spec(module)]


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks the millions of objects that the imports made


@pytest.fixture(autouse=True)
def _doctest_names_and_seed(doctest_namespace):
    doctest_namespace.update(torch=torch, te=torch_enz)
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)
