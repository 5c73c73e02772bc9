import copy
import math
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, gradient, no_default_device

FIXED = {
    "enz": te.ENZPenalty,
    "entropy": lambda **k: te.ENZPenalty(log=True, **k),
    **{f"renyi {a}": lambda a=a, **k: te.RenyiPenalty(a, **k) for a in (0, 0.05, 0.97, 2, 3.5, math.inf)},
    "unnormalized": lambda **k: te.UnnormalizedEntropyPenalty(1.5, **k),
    "unnormalized 0.3": lambda **k: te.UnnormalizedEntropyPenalty(1.5, alpha=0.3, **k),
    "l1": te.L1Penalty,
    "logsum": lambda **k: te.LogSumPenalty(0.3, **k),
}
RULED = {rule: lambda rule=rule, **k: te.UnnormalizedEntropyPenalty(rule, **k) for rule in ("l2", "l1", "max")}
ALL = FIXED | RULED
every_penalty = pytest.mark.parametrize("make", ALL.values(), ids=ALL)


def test_values_match_the_formulas(device):
    x = torch.randn(3, 40, dtype=torch.float64, device=device)
    z, over_norm = (x.abs() / 1.5).clamp_max(1), x.abs() / x.norm()
    assert_close(te.ENZPenalty(dim=1)(x), te.enz(x, dim=1).mean())
    assert_close(te.RenyiPenalty(dim=0, log=True, reduction="sum")(x), te.entropy(x, 2, dim=0).sum())
    assert_close(te.ENZPenalty(eps=0.1, dim=1, reduction="none")(x), te.enz((x * x + 0.1).sqrt(), dim=1))
    assert_close(FIXED["unnormalized"]()(x), (z - z * z.log()).sum())
    assert_close(FIXED["unnormalized 0.3"]()(x), ((z**0.3 - 0.3 * z) / 0.7).sum())
    assert_close(te.UnnormalizedEntropyPenalty()(x), (over_norm - over_norm * over_norm.log()).sum())
    assert_close(te.UnnormalizedEntropyPenalty("l1")(x), te.entropy(x) * math.log(2) + 1)
    assert_close(te.L1Penalty()(x), x.abs().sum())
    assert_close(te.LogSumPenalty(0.3)(x), (1 + x.abs() / 0.3).log().sum())


@pytest.mark.parametrize("make", FIXED.values(), ids=FIXED)
@pytest.mark.parametrize("options", [{}, {"dim": 1, "reduction": "none", "eps": 0.01}], ids=["plain", "rows"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_first_and_second_derivatives(make, options, dtype):
    x = torch.randn(2, 3, dtype=dtype, requires_grad=True)
    assert gradcheck(make(**options), x, check_forward_ad=True)
    assert gradgradcheck(make(**options), x)


def test_a_rule_carries_no_gradient():
    x = torch.randn(30)
    assert_close(gradient(RULED["l2"](), x), gradient(te.UnnormalizedEntropyPenalty(float(x.norm())), x))


@every_penalty
@pytest.mark.parametrize("eps", [0, 1e-3])
def test_chunked_backward_matches_autograd(make, eps, device):
    x = torch.randn(9, 8, 70, 107, dtype=torch.float64, device=device).to(memory_format=torch.channels_last)
    x[0] = 0
    penalty, before = make(eps=eps), x.clone()
    slope, value = torch.func.grad_and_value(penalty)(x)
    assert_close(penalty(x), value)
    assert_close(gradient(lambda v: 3 * penalty(v), x), 3 * slope)
    assert torch.equal(x, before)


@every_penalty
def test_slope_is_the_gradient_in_the_magnitude(make):
    x = torch.rand(2, 9, dtype=torch.float64) + 0.1
    penalty = make(dim=1, reduction="sum")
    assert_close(penalty.slope(-x), torch.func.grad(penalty)(x))


@every_penalty
def test_vmap_autocast_copies_and_second_backward(make):
    penalty, x = make(), torch.randn(3, 50)
    assert_close(torch.vmap(torch.func.grad(penalty))(x), torch.stack([gradient(penalty, row) for row in x]))
    with torch.autocast("cpu"):
        assert_close(penalty(x[0]), make()(x[0].double()).float())
    assert pickle.loads(pickle.dumps(copy.deepcopy(penalty)))(x) == penalty(x)
    assert penalty.state_dict() == {}
    value = penalty(x.requires_grad_())
    first = torch.autograd.grad(value, x, retain_graph=True)
    assert_close(torch.autograd.grad(value, x), first)


@every_penalty
def test_compiles_to_one_graph(make):
    torch.compiler.reset()
    penalty, x = make(dim=1), torch.randn(3, 20).relu()
    assert_close(gradient(torch.compile(penalty, fullgraph=True, backend="aot_eager"), x), gradient(penalty, x))


@pytest.mark.slow
def test_compiles_with_the_default_backend(device):
    penalty, x = te.ENZPenalty(), torch.randn(300, device=device).relu()
    assert_close(gradient(torch.compile(penalty, fullgraph=True), x), gradient(penalty, x), rtol=1e-4, atol=1e-4)


@every_penalty
@pytest.mark.parametrize("dim", [None, -1])
def test_degenerate_inputs(make, dim):
    penalty = make(dim=dim)
    for x in (
        torch.zeros(2, 3),
        torch.tensor([[0.0, 0.0], [0.0, 2.0], [1.0, 3.0]]),
        torch.ones(1),
        torch.empty(0),
    ):
        for slope in (gradient(penalty, x), torch.func.grad(penalty)(x)):
            assert penalty(x).isfinite() and slope.isfinite().all() and not slope[x == 0].any()
    assert penalty(torch.zeros(4)) == 0
    assert penalty(torch.tensor([1.0, math.nan])).isnan()
    assert penalty(torch.tensor([1, -2])) == penalty(torch.tensor([1.0, 2.0]))
    half = torch.ones(70_000, dtype=torch.float16)
    assert_close(penalty(half), penalty(half.double()).float(), rtol=1e-4, atol=0)
    assert gradient(penalty, half).dtype == torch.float16


@pytest.mark.parametrize("name", ["enz", "renyi 2", "l2", "l1", "max"])
@pytest.mark.parametrize("factor", [1e30, 1e-30])
def test_extreme_scales(name, factor):
    penalty, x = ALL[name](), torch.randn(100)
    assert_close(penalty(x * factor), penalty(x))
    assert_close(gradient(penalty, x * factor) * factor, gradient(penalty, x), rtol=1e-4, atol=1e-4)


@every_penalty
@pytest.mark.parametrize("size", [10, 600_000])
def test_no_host_read_and_no_default_device(make, size):
    penalty, x = make(eps=1e-6), torch.randn(size)
    with no_default_device(), HostSyncs() as syncs:
        assert gradient(penalty, x).device == x.device
    assert syncs.count == 0
    assert gradient(penalty, x.to("meta")).is_meta  # a meta tensor has no values to read


def test_host_syncs_are_seen():
    with HostSyncs() as syncs:
        assert torch.ones(()) > 0
    assert syncs.count == 1


@pytest.mark.parametrize("name", ["unnormalized", "unnormalized 0.3", "l1", "logsum"])
@pytest.mark.parametrize("step", [0, 1e-3, 0.1, 0.9, 5])
def test_prox_against_brute_force(name, step):
    penalty = FIXED[name](dim=-1, reduction="none")
    x, grid = (
        torch.linspace(-5, 5, 83, dtype=torch.float64),
        torch.linspace(-5, 5, 20_001, dtype=torch.float64),
    )

    def objective(u, v):
        return (u - v) ** 2 / 2 + step * penalty(u[..., None])

    found = FIXED[name]().prox(x, step)
    best, where = objective(grid, x[:, None]).min(1)
    assert (objective(found, x) <= best + 1e-12).all()
    assert_close(found, grid[where], atol=1e-3, rtol=0)


def test_prox_keeps_phase_and_nan():
    penalty, z = te.UnnormalizedEntropyPenalty(2.0), torch.randn(20, dtype=torch.complex128)
    assert_close(penalty.prox(z, 0.2), z.sgn() * penalty.prox(z.abs(), 0.2))
    assert penalty.prox(torch.tensor([math.nan]), 0.1).isnan().all()


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: te.ENZPenalty(reduction="max"), "reduction"),
        (lambda: te.ENZPenalty(eps=-1), "eps"),
        (lambda: te.UnnormalizedEntropyPenalty(0), "scale"),
        (lambda: te.UnnormalizedEntropyPenalty("median"), "scale"),
        (lambda: te.UnnormalizedEntropyPenalty(alpha=2), "alpha"),
        (lambda: te.L1Penalty(eps=1).prox(torch.ones(1)), "eps"),
        (lambda: te.L1Penalty().prox(torch.ones(1), -1), "step"),
    ],
)
def test_bad_arguments_are_named(call, word):
    with pytest.raises(ValueError, match=word):
        call()
