"""What a GPU would make of the code, as far as a CPU can tell."""

import copy
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import scipy.fft
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import LikeCuda, Operations, PeakMemory
from torch_enz.operators import _dct
from torch_enz.recovery.automatic._priors import SpikeAndSlab
from torch_enz.recovery.automatic._propagate import first_sites, propagate
from torch_enz.recovery.automatic._sparse_fit import RANKING
from torch_enz.recovery.core._problem import Problem, with_unit_columns

A, b, _ = (t.float() for t in te.analysis.make_problem(m=64, n=256, k=10, noise=0.01, seed=0))
IMAGE = torch.rand(4, 4, generator=torch.Generator().manual_seed(0)).kron(torch.ones(8, 8))
NOISY = IMAGE + 0.05 * torch.randn(3, 32, 32, generator=torch.Generator().manual_seed(1))
ENTROPY = te.UnnormalizedEntropyPenalty()
CALLS = {
    "`recover`, dense": lambda A, b, _: te.recover(A, b).x,
    "`recover`, matrix-free": lambda A, b, _: te.recover((A.matmul, A.T.matmul), b, engine="matrix-free").x,
    "`recover`, a shrunk x": lambda A, b, _: te.recover(A, (A / torch.arange(1.0, 257).to(b)).sum(1)).x,
    "`recover`, with outliers": lambda A, b, _: te.recover(A, b, outliers=True).x,
    "`recover`, with groups": lambda A, b, _: te.recover(A, b, groups=[i // 2 for i in range(256)], unpenalized=0).x,
    "`ReweightedShrinkage`": lambda A, b, _: te.ReweightedShrinkage(ENTROPY, 1e-3 * b.norm() ** 2)(A, b).x,
    "`ENZRecovery`": lambda A, b, _: te.ENZRecovery()(A, b).x,
    "`OMP`": lambda A, b, _: te.baselines.OMP(10)(A, b).x,
    "`denoise`": lambda A, b, image: te.denoise(image, channel_axis=0),
    '`denoise`, `"nonlocal"`': lambda A, b, image: te.denoise(image, method="nonlocal", channel_axis=0),
    "`restore`": lambda A, b, image: te.restore(te.operators.Mask(NOISY[1] > IMAGE), image[0]),
}
PENALTIES = [
    ENTROPY,
    te.ENZPenalty(),
    te.RenyiPenalty(0.95),
    te.LogSumPenalty(),
    te.UnnormalizedEntropyPenalty(1.0, alpha=0.5),
]


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_the_emulation_rounds(tf32):
    with LikeCuda():
        rounded = A.T @ A
    assert 1e-5 < (rounded - A.T @ A).abs().max() / rounded.abs().max() < 1e-2


@pytest.mark.parametrize("shape", [(3, 32, 32), (3, 31, 25), (3, 1, 201)])
def test_denoise_with_the_dct_that_a_gpu_would_use(shape, monkeypatch):
    clean = IMAGE.flatten()[: shape[1] * shape[2]].view(1, 1, -1) if shape[1] == 1 else IMAGE[: shape[1], : shape[2]]
    noisy = (clean + 0.05 * torch.randn(shape)).view(shape)
    expected = te.denoise(noisy, channel_axis=0)
    monkeypatch.setattr(_dct, "_scipy_serves", lambda x: False)
    for name in ("dctn", "idctn"):
        monkeypatch.delattr(scipy.fft, name)
    assert_close(te.denoise(noisy, channel_axis=0), expected, atol=1e-3, rtol=0)
    assert (expected - clean).std() < 0.04


@pytest.mark.parametrize("name", CALLS)
def test_full_precision_deterministic_operations_and_the_manuals_synchronisations(name, tf32):
    expected = CALLS[name](A, b, NOISY)
    with LikeCuda().watching() as gpu:
        assert_close(CALLS[name](A, b, NOISY), expected, atol=1e-5 * float(expected.abs().max()), rtol=0)
    assert torch.get_float32_matmul_precision() == "high" and not gpu.refused
    manual = (Path(__file__).parents[1] / "docs/devices.md").read_text("utf-8")
    stated = re.search(rf"^\| {re.escape(name)} \| (\d+) \|", manual, re.MULTILINE)
    assert gpu.syncs == pytest.approx(int(stated[1]), rel=0.25)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", CALLS)
def test_on_cuda_with_tf32_in_deterministic_mode(name, tf32, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        found = CALLS[name](A.cuda(), b.cuda(), NOISY.cuda())
    finally:
        torch.use_deterministic_algorithms(False)
    expected = CALLS[name](A, b, NOISY)
    assert found.is_cuda and (found.cpu() - expected).norm() < 0.02 * expected.norm()


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has the older interface alone")
def test_either_interface_is_left_as_it_was():
    """In a process of its own: the settings are global, and some of them cannot be undone."""
    script = """
import torch
from torch_enz._utils._numerics import full_precision
b = torch.backends
def read(getter):
    try: return eval(getter)
    except RuntimeError: return "mixed"
NEWER = [f"b.{op}.fp32_precision" for op in ("cuda.matmul", "mkldnn.matmul", "cudnn.conv")]
OLDER = ["torch.get_float32_matmul_precision()", "b.cuda.matmul.allow_tf32", "b.cudnn.allow_tf32"]
for setting in ("pass", "b.fp32_precision = 'tf32'", "b.fp32_precision = 'none'; assert read(NEWER[0]) == 'none'",
                "b.cuda.matmul.fp32_precision = 'tf32'", "b.cuda.matmul.allow_tf32 = True",
                "torch.set_float32_matmul_precision('medium')", "b.cudnn.allow_tf32 = False"):
    exec(setting)
    before = list(map(read, NEWER + OLDER))
    with full_precision():
        assert list(map(read, NEWER + OLDER)) == ["ieee"] * 3 + ["highest", False, False], setting
    assert list(map(read, NEWER + OLDER)) == before, setting
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize("options", [{}, {"groups": "output"}, {"per_layer": True}])
@pytest.mark.parametrize("penalty", PENALTIES[:2])
def test_a_model_on_two_devices(penalty, options):
    with FakeTensorMode(), torch.no_grad():
        model = nn.Sequential(nn.Linear(4, 4, device="cuda:0"), nn.Linear(4, 4, device="cuda:1"))
        assert te.ModelPenalty(model, penalty, **options)().device == model[0].weight.device


@pytest.fixture(scope="module")
def resnet():
    with torch.device("meta"):
        return pytest.importorskip("torchvision").models.resnet50()


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 200), ({"penalty": te.ENZPenalty()}, 200), ({"per_layer": True}, 200), ({"groups": "output"}, 400)],
)
def test_operations_of_model_penalty(resnet, options, most):
    term = te.ModelPenalty(resnet, **options)
    resnet.zero_grad()
    with Operations() as operations:
        term().backward()
    assert operations.count <= most


@pytest.mark.parametrize(
    "options",
    [{"count": 10**6}, {"count": 5000, "groups": "output"}, {"count": 5000, "groups": "input"}, {"lam": 1e-6}],
)
def test_operations_of_a_proximal_step(resnet, options):
    """On the meta device, a value that the host read would be an error."""
    optimizer = torch.optim.AdamW(resnet.parameters(), foreach=True)
    for parameter in resnet.parameters():
        parameter.grad = torch.empty_like(parameter)

    def operations_of_third_step():
        for _ in range(3):
            with Operations() as operations:
                optimizer.step()
        return operations.count

    plain = operations_of_third_step()
    te.Proximal(resnet, optimizer, steps=100 if "count" in options else None, **options)
    assert operations_of_third_step() - plain <= 300


def test_operations_of_a_sparsifier_step_that_does_not_prune():
    model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(100)))
    sparsifier = te.Sparsifier(model, 0.5, 300)
    counts = []
    for _ in range(25):
        with Operations() as operations:
            sparsifier.step()
        counts.append(operations.count)
    assert sorted(counts)[20] <= 30


def test_joined_tensors_get_their_own_gradients():
    model = nn.Sequential(nn.Conv2d(3, 5, 3), nn.Linear(900, 700), nn.Linear(3, 2)).to(
        memory_format=torch.channels_last
    )
    twin = copy.deepcopy(model)
    te.ModelPenalty(model, te.ENZPenalty(log=True))().backward()
    te.entropy(torch.cat([layer.weight.flatten() for layer in twin])).backward()
    for own, plain in zip(model, twin):
        assert_close(own.weight.grad, plain.weight.grad, rtol=1e-3, atol=1e-7)
        assert own.weight.grad.stride() == own.weight.stride()


@pytest.mark.parametrize("pattern", ["unstructured", "2:4", "channel"])
def test_synchronisations_of_a_pruning_step(pattern):
    model = nn.Sequential(*(layer for _ in range(30) for layer in (nn.Linear(8, 8), nn.BatchNorm1d(8))))
    sparsifier = te.Sparsifier(model, 0.5, 10, pattern=pattern)
    (model(torch.randn(5, 8)).square().sum() + sparsifier.penalty()).backward()
    sparsifier.step()
    with LikeCuda().watching() as gpu:
        sparsifier.step()
    assert gpu.syncs <= 10 and not gpu.refused and sparsifier.current_sparsity() > 0


@pytest.mark.parametrize("dim", [None, (1,)])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_memory_of_a_penalty_off_the_cpu(penalty, dim):
    x, penalty = torch.empty(1536, 1024, device="meta", requires_grad=True), copy.copy(penalty)
    penalty.dim = dim
    with PeakMemory() as memory:
        penalty(x).backward()
    assert 1 <= memory.peak / x.nbytes <= 2.02


def test_a_step_of_the_dense_search_is_one_graph():
    matrix, factors = with_unit_columns(te.operators.as_operator(A), b, dense=True)
    one = torch.ones(1, 1)
    problem = Problem(matrix, (b / b.norm())[None], factors[None], one, len(A), 0 * one, True)

    def step():
        prior = SpikeAndSlab(problem, False)
        return propagate(problem, prior, first_sites(problem), RANKING._replace(steps=1), 0 * one).sites

    assert_close(torch.compile(step, fullgraph=True, backend="eager")(), step())


def test_solves_that_overlap_in_threads_leave_tf32_as_it_was(tf32):
    A, b, _ = te.analysis.make_problem(20, 30, 2)
    both_inside, first_done = threading.Barrier(2), threading.Event()
    during = []

    def solve(wait):
        def pause(*_):
            both_inside.wait(30)
            wait()
            during.append(torch.get_float32_matmul_precision())
            return True

        te.baselines.FISTA(1.0, callback=pause)(A, b)
        first_done.set()

    before = torch.get_float32_matmul_precision()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, [lambda: None, lambda: first_done.wait(30)]))
    assert during == ["highest"] * 2 and torch.get_float32_matmul_precision() == before != "highest"
