"""Every kind of public call gives on a GPU what it gives on the CPU, and the loss terms never make the host wait."""

import warnings
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from skimage import data
from torch import nn

import torch_enz as te
from tests.training.models import convolutional, flat, transformer, weights

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
ENTROPY = te.UnnormalizedEntropyPenalty()


def assert_agrees(call, tolerance):
    """``call(device)`` draws on the CPU, from the same seed for both devices."""
    torch.manual_seed(0)
    found = call("cuda")
    torch.manual_seed(0)
    expected = call("cpu")
    assert found.is_cuda and found.dtype == expected.dtype
    difference = (found.cpu() - expected).abs().double().norm()
    assert difference <= tolerance * expected.abs().double().norm()


@contextmanager
def waiting_is_an_error():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


TERMS = {
    "enz": te.enz,
    "entropy of logits": partial(te.entropy, dim=-1, logits=True),
    "unnormalized entropy": partial(te.unnormalized_entropy, scale=10.0),
    "ENZPenalty": te.ENZPenalty(dim=-1),
    "ENZPenalty on logits": te.ENZPenalty(dim=-1, logits=True),
    "a mask": lambda x: te.ENZPenalty(dim=-1)(x, x[:, 0] > 0),
    "RenyiPenalty": te.RenyiPenalty(0.5, eps=0.01),
    "UnnormalizedEntropyPenalty": ENTROPY,
    "LogSumPenalty": te.LogSumPenalty(),
    "L1Penalty": te.L1Penalty(dim=0),
    "Usage": lambda x: te.enz(te.Usage()(x.softmax(-1).pow(2))),
}


def value_and_gradient(term, x):
    value = term(x.requires_grad_()).float().mean()
    return torch.cat([value[None].sqrt(), torch.autograd.grad(value, x)[0].flatten().float()])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("shape", [(7, 33), (1100, 1000)])
@pytest.mark.parametrize("name", TERMS)
def test_terms(name, shape, dtype):
    tolerance = 0.02 if dtype == torch.bfloat16 else 1e-4
    assert_agrees(lambda device: value_and_gradient(TERMS[name], torch.randn(shape).to(device, dtype)), tolerance)
    x = torch.randn(shape, device="cuda", dtype=dtype)
    with waiting_is_an_error():
        value_and_gradient(TERMS[name], x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_singular_values(dtype):
    def call(device):
        return value_and_gradient(lambda z: te.enz(te.SingularValues()(z)), torch.randn(64, 16).to(device, dtype))

    assert_agrees(call, 0.02)


def train(model, optimizer, loss, steps, scaler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        with torch.autocast("cuda", torch.float16, enabled=scaler is not None):
            value = loss()
        if scaler:
            scaler.scale(value).backward()
            scaler.step(optimizer)
            scaler.update()
        else:
            value.backward()
            optimizer.step()
    return flat(weights(model)).detach()


def network(make, device, **options):
    model, inputs, labels = (part.to(device) for part in make())
    optimizer = torch.optim.Adam(model.parameters(), 0.01, **options)
    return model, optimizer, lambda: nn.functional.cross_entropy(model(inputs), labels)


PROXIMAL = [{"lam": 1e-3}, {"lam": 0.03, "groups": "input"}, {"count": 50, "steps": 40}]
PROXIMAL.append({"count": 9, "steps": 40, "groups": "output"})


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("options", PROXIMAL)
def test_proximal_makes_the_host_wait_for_nothing(options, fused):
    model, optimizer, loss = network(convolutional, "cuda", fused=fused)
    te.Proximal(model, optimizer, **options)
    train(model, optimizer, loss, 2)
    with waiting_is_an_error():
        train(model, optimizer, loss, 20)
    assert not train(model, optimizer, loss, 18).all()


@pytest.mark.parametrize("options", [{}, {"groups": "output"}, {"per_layer": True}])
def test_model_penalty_makes_the_host_wait_for_nothing(options):
    model = convolutional()[0]
    term = te.ModelPenalty(model, **options)
    expected = term().detach()
    model.cuda()
    torch.testing.assert_close(term().cpu(), expected)
    with waiting_is_an_error():
        term().backward()


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("make", [convolutional, transformer])
@pytest.mark.parametrize("kind", ["Proximal", "Sparsifier"])
def test_a_count_is_reached_under_a_gradient_scaler(kind, make, fused):
    model, optimizer, loss = network(make, "cuda", fused=fused)
    size = len(flat(weights(model)))
    if kind == "Proximal":
        te.Proximal(model, optimizer, count=size // 4, steps=60)
    else:
        te.Sparsifier(model, 1 - (size // 4) / size, 60, optimizer=optimizer)
    trained = train(model, optimizer, loss, 80, torch.amp.GradScaler())
    assert trained.isfinite().all() and trained.count_nonzero() == size // 4


def test_a_target_is_held_without_a_wait():
    encoder, gate, decoder = model = nn.ModuleList([nn.Linear(16, 64), te.EntropyThreshold(64), nn.Linear(64, 16)])
    optimizer = torch.optim.Adam(model.cuda().parameters(), 3e-3)
    target = te.TargetPenalty(4, steps=600, optimizer=optimizer)

    def loss():
        x = torch.randn(128, 16, device="cuda")
        codes = gate(encoder(x))
        return (decoder(codes) - x).square().mean() + target(codes)

    train(model, optimizer, loss, 2)
    with waiting_is_an_error():
        train(model, optimizer, loss, 597)
    train(model, optimizer, loss, 1)  # the last step reads the count, to warn if it is off
    codes = gate(encoder(torch.randn(1000, 16, device="cuda")))
    assert codes.count_nonzero().item() / 1000 == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("pattern", ["unstructured", "2:4", "channel"])
def test_calibrate(pattern):
    def call(device):
        model = nn.Sequential(nn.Conv2d(4, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(64, 32), nn.ReLU())
        model.append(nn.Linear(32, 4)).to(device, torch.float64)
        batches = torch.randn(8, 64, 4, 4, 4).to(device, torch.float64)
        options = {"example_inputs": batches[0]} if pattern == "channel" else {}
        te.Sparsifier(model, 0.5, 1, pattern=pattern, **options).calibrate(batches)
        return model(batches[0]).detach()

    assert_agrees(call, 0.05)


def test_compact_pack_and_report():
    pytest.importorskip("torch_pruning")
    model, inputs, _ = (part.cuda() for part in convolutional())
    sparsifier = te.Sparsifier(model.eval(), 0.5, 1, pattern="channel", example_inputs=inputs)
    sparsifier.step()
    torch.testing.assert_close(sparsifier.compact()(inputs), model(inputs), atol=1e-3, rtol=1e-2)
    torch.testing.assert_close(te.unpack(te.pack(model.state_dict())), model.state_dict())
    assert str(te.sparsity_report(model)) == str(te.sparsity_report(model.cpu()))


SOLVERS = {
    "recover": te.recover,
    "matrix-free": partial(te.recover, engine="matrix-free"),
    "sparse": partial(te.recover, kind="sparse"),
    "outliers": partial(te.recover, outliers=True),
    "groups": partial(te.recover, groups=[i // 2 for i in range(256)], unpenalized=0),
    "ENZRecovery": te.ENZRecovery(),
    "ReweightedShrinkage": te.ReweightedShrinkage(ENTROPY, 0.1),
    "ReweightedLeastSquares": te.ReweightedLeastSquares(te.LogSumPenalty(), 0.01),
    "FISTA": te.baselines.FISTA(0.05),
    "IRL1": te.baselines.IRL1(0.05),
    "IHT": te.baselines.IHT(5),
    "OMP": te.baselines.OMP(5),
    "BasisPursuit": te.baselines.BasisPursuit(0.1),
}


@pytest.fixture
def tf32_in_deterministic_mode(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("tf32_in_deterministic_mode")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("name", SOLVERS)
def test_solvers(name, dtype):
    A = torch.randn(64, 256, dtype=dtype) / 8
    x = (1 + torch.rand(3, 256)) * (torch.rand(3, 256).argsort() < 5)
    b = x.to(dtype) @ A.T + 0.01 * torch.randn(3, 64, dtype=dtype)
    assert_agrees(lambda device: SOLVERS[name](A.to(device), b.to(device)).x, 0.02)


@pytest.mark.parametrize("options", [{"joint": True}, {"nonnegative": True}, {"differentiable": True}])
def test_options_of_recover(options):
    def call(device):
        A = torch.randn(60, 200).to(device).requires_grad_("differentiable" in options)
        b = A.detach()[:, :6] @ (1 + torch.rand(6, 4)).to(device) + 0.05 * torch.randn(60, 4).to(device)
        x = te.recover(A, b, **options).x
        return torch.autograd.grad(x.square().sum(), A)[0] if x.requires_grad else x

    assert_agrees(call, 0.02)


OPERATORS = {
    "Fourier": lambda: te.operators.SubsampledFourier(4096, torch.randperm(4096)[:1500]),
    "DCT": lambda: te.operators.SubsampledDCT(4096, torch.randperm(4096)[:1500]),
    "convolution": lambda: te.operators.Convolution(torch.randn(9), 4096),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_recover_with_an_operator(name):
    def call(device):
        A = OPERATORS[name]()
        y = A((torch.arange(4096) % 100 == 50).float().to(device))
        return te.recover(A, y + 0.001 * torch.randn(y.shape).to(device), real=True).x

    assert_agrees(call, 0.02)


def photograph():
    return torch.from_numpy(data.astronaut()[100:164, 200:264]).permute(2, 0, 1) / 255


@pytest.mark.usefixtures("tf32_in_deterministic_mode")
@pytest.mark.parametrize("method", ["gradient", "nonlocal"])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_denoise(method, sigma):
    noisy = photograph() + 0.05 * torch.randn(3, 64, 64)
    assert_agrees(lambda device: te.denoise(noisy.to(device), sigma, method, channel_axis=0), 0.01)


def test_denoise_a_trace():
    noisy = torch.randn(20).repeat_interleave(30) + 0.2 * torch.randn(600)
    assert_agrees(lambda device: te.denoise(noisy.to(device)), 0.01)


DEGRADATIONS = {
    "blur": lambda: te.operators.Convolution(torch.ones(5, 5) / 25, (64, 64)),
    "missing pixels": lambda: te.operators.Mask(torch.rand(64, 64) < 0.5),
    "Fourier": lambda: te.operators.SubsampledFourier((64, 64), torch.randperm(4096)[:2000]),
}


@pytest.mark.usefixtures("tf32_in_deterministic_mode")
@pytest.mark.parametrize("method", ["gradient", "nonlocal"])
@pytest.mark.parametrize("name", DEGRADATIONS)
def test_restore(name, method):
    def call(device):
        A = DEGRADATIONS[name]()
        y = A(photograph()[1] - 0.5)
        return te.restore(A, (y + 0.01 * torch.randn_like(y)).to(device), method=method)

    assert_agrees(call, 0.05)


ANALYSES = {
    "effective_rank": te.effective_rank,
    "decay_profile": lambda x: te.analysis.decay_profile(x).median,
    "directional_differences": lambda x: te.analysis.directional_differences(x)[0],
    "spectral_energy": te.analysis.spectral_energy,
    "renyi_spectrum": lambda x: te.analysis.renyi_spectrum(x)[1],
    "tail_energy": lambda x: te.analysis.tail_energy(x, 3),
    "prox": lambda x: te.LogSumPenalty().prox(x, 0.5),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_analysis(name):
    assert_agrees(lambda device: ANALYSES[name](torch.randn(20, 30).to(device)), 1e-4)
