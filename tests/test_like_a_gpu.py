"""What a GPU would make of the code, as far as a CPU can tell."""

import copy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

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
pytestmark = pytest.mark.filterwarnings("ignore:denoise cannot tell")
ENTROPY = te.UnnormalizedEntropyPenalty()
BLUR = te.operators.Convolution(torch.ones(3, 3) / 9, IMAGE.shape)
GROUPS = [i // 2 for i in range(256)]
# Each call, and the most times that it may make the host wait for the device.
CALLS = {
    "recover": (lambda A, b, _: te.recover(A, b).x, 16),
    "matrix-free": (lambda A, b, _: te.recover((A.matmul, A.T.matmul), b, engine="matrix-free").x, 32),
    "a shrunk x": (lambda A, b, _: te.recover(A, (A / torch.arange(1, 257, device=A.device)).sum(1)).x, 36),
    "outliers": (lambda A, b, _: te.recover(A, b, outliers=True).x, 27),
    "groups": (lambda A, b, _: te.recover(A, b, groups=GROUPS, unpenalized=0).x, 25),
    "ReweightedShrinkage": (lambda A, b, _: te.ReweightedShrinkage(ENTROPY, 1e-3 * b.norm() ** 2)(A, b).x, 32),
    "ENZRecovery": (lambda A, b, _: te.ENZRecovery()(A, b).x, 600),
    "OMP": (lambda A, b, _: te.baselines.OMP(10)(A, b).x, 17),
    "denoise": (lambda A, b, image: te.denoise(image, channel_axis=0), 13),
    "nonlocal": (lambda A, b, image: te.denoise(image, method="nonlocal", channel_axis=0), 50),
    "a trace": (lambda A, b, image: te.denoise(image[0].flatten()[:200]), 8),
    "inpainting": (lambda A, b, image: te.restore(te.operators.Mask(image[1] > image[2]), image[0]), 60),
    "deblurring": (lambda A, b, image: te.restore(BLUR, BLUR(image[0]) + (image[1] - image[2]) / 5), 450),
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


@pytest.mark.parametrize(
    ("call", "count"),
    [
        (lambda x: x.new_tensor([1.0]), 1),
        (lambda x: x[:, [0, 2]], 1),
        (lambda x: x.cpu().sum().item(), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: torch.ones(3, device="cpu").exp().to(x.device).sum().item(), 2),
        (lambda x: torch.tensor([1.0], device="cpu").to(x.device, non_blocking=True), 0),
        (lambda x: x[0].quantile(0.5) + x.new_ones(2), 0),
    ],
)
def test_the_emulation_counts_blocking_copies(call, count):
    with LikeCuda().watching() as gpu:
        call(A)
    assert gpu.syncs == count


@pytest.mark.parametrize("name", CALLS)
def test_full_precision_deterministic_operations_and_few_synchronisations(name, tf32):
    call, most = CALLS[name]
    expected = call(A, b, NOISY)
    with LikeCuda().watching() as gpu:
        found = call(A, b, NOISY)
    assert_close(found, expected, atol=1e-5 * float(expected.abs().max()), rtol=0)
    assert torch.get_float32_matmul_precision() == "high" and not gpu.refused
    assert gpu.syncs <= most


@pytest.fixture
def default_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.usefixtures("default_float64")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CALLS)
def test_the_default_dtype_changes_nothing(name, dtype):
    inputs = [tensor.to(dtype) for tensor in (A, b, NOISY)]
    found = CALLS[name][0](*inputs)
    torch.set_default_dtype(torch.float32)
    expected = CALLS[name][0](*inputs)
    assert found.dtype == dtype and found.dist(expected) <= 1e-3 * expected.norm()


@pytest.mark.usefixtures("default_float64")
def test_training_under_a_default_of_float64():
    model = nn.Sequential(nn.Linear(8, 16), te.EntropyThreshold(16), nn.Linear(16, 8))
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    target = te.TargetPenalty(3, 400, optimizer=optimizer)
    te.Proximal(model, optimizer, count=100, steps=400, include="0")
    te.Sparsifier(model, 0.25, 400, optimizer=optimizer, include="2")
    for x in torch.randn(400, 64, 8):
        optimizer.zero_grad()
        codes = model[:2](x)
        ((model[2](codes) - x).square().mean() + target(codes)).backward()
        optimizer.step()
    assert [int(model[i].weight.count_nonzero()) for i in (0, 2)] == [100, 96]
    assert codes.dtype == torch.float64 and codes.count_nonzero() / 64 == pytest.approx(3, rel=0.2)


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
