import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import entropy
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, PeakMemory, gradient, no_default_device

ORDERS = [0, 0.05, 0.5, 0.97, 1, 1 + 1e-9, 2, 7, math.inf]
every_order = pytest.mark.parametrize("alpha", ORDERS)


def nats(z, alpha):
    z = z.double().cpu().numpy()
    if alpha == 0:
        return np.log(np.isfinite(z).sum(-1))
    if abs(alpha - 1) < 1e-6:
        return entropy(softmax(z, -1), axis=-1)
    if math.isinf(alpha):
        return logsumexp(z, -1) - z.max(-1)
    return (logsumexp(alpha * z, -1) - alpha * logsumexp(z, -1)) / (1 - alpha)


@every_order
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_matches_scipy_across_chunks(alpha, dtype, device):
    z = (torch.randn(7, 60_000) * torch.logspace(-1, 2, 7)[:, None] + 50).to(device, dtype)
    z[:, ::3] = -math.inf
    found = te.entropy(z, alpha, -1, logits=True, base=math.e)
    assert found.dtype == torch.promote_types(dtype, torch.float32)
    np.testing.assert_allclose(found.cpu(), nats(z, alpha), rtol=1e-5, atol=1e-5)
    assert_close(te.enz(z, alpha, -1, logits=True), found.exp(), rtol=1e-5, atol=0)


@every_order
@pytest.mark.parametrize("options", [{"dim": 0, "reduction": "none"}, {"log": True, "base": 10}])
def test_first_and_second_derivatives(alpha, options):
    penalty = te.RenyiPenalty(alpha, logits=True, **options)
    z = torch.randn(4, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(penalty, z, check_forward_ad=True)
    assert gradgradcheck(penalty, z)


@every_order
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("excluded", [-math.inf, "least"])
def test_an_excluded_logit_has_no_part_in_the_gradient(alpha, dtype, excluded):
    z = torch.randn(3, 9).to(dtype)
    padded = torch.cat([z, z.new_full((3, 2), torch.finfo(dtype).min if excluded == "least" else excluded)], 1)
    penalty = te.RenyiPenalty(alpha, logits=True, dim=-1)
    expected = torch.nn.functional.pad(gradient(penalty, z.double()), (0, 2)).to(dtype)
    assert_close(gradient(penalty, padded), expected)
    assert_close(torch.func.grad(penalty)(padded), expected)


@pytest.mark.parametrize("dim", [0, 1, (0, 2), None])
def test_any_axes_and_layout_give_the_count_of_the_softmax(dim):
    z = torch.randn(90, 70, 50, dtype=torch.float64).permute(2, 0, 1)[:, 1:]
    ours = te.ENZPenalty(dim=dim, logits=True)
    plain = te.ENZPenalty(dim=dim)
    assert_close(ours(z), plain(z.exp()))
    assert_close(gradient(ours, z), gradient(lambda v: plain(v.exp()), z))


@every_order
def test_degenerate_rows(alpha):
    z = torch.tensor([[-math.inf] * 2, [math.nan, 0], [0, -math.inf]])
    assert_close(te.enz(z, alpha, -1, logits=True), torch.tensor([0, math.nan, 1]), equal_nan=True)
    assert not gradient(lambda v: te.enz(v, alpha, -1, logits=True), z)[::2].any()
    assert te.enz(torch.ones(0, 4), alpha, -1, logits=True).shape == (0,)
    assert te.enz(torch.ones(2, 0), alpha, -1, logits=True).tolist() == [0, 0]
    assert te.enz(torch.tensor(3), alpha, logits=True) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("place", ["cpu", "meta"])
@pytest.mark.parametrize("steered", [False, True])
def test_little_memory_beside_the_gradient(dtype, place, steered):
    leaf = torch.zeros(64 if place == "cpu" else 2048, 150_000, dtype=dtype, device=place, requires_grad=True)
    z = leaf.view_as(leaf)
    penalty = te.TargetPenalty(5, 10, logits=True) if steered else te.ENZPenalty(dim=-1, logits=True)
    with PeakMemory() as memory:
        torch.autograd.grad(penalty(z, torch.ones(len(z), device=place)), leaf)
    assert memory.peak < 1.3 * z.nbytes


def test_reads_nothing_from_the_device(device):
    z = torch.randn(3, 9, device=device, requires_grad=True)
    mask = torch.tensor([1, 0, 1], device=device)
    with no_default_device(), HostSyncs() as syncs:
        te.ENZPenalty(dim=-1, logits=True)(z, mask).backward()
    assert syncs.count == 0


def test_compiles_whole_and_maps():
    penalty = te.ENZPenalty(dim=-1, logits=True)
    z = torch.randn(2, 3, 9)
    z[..., 0] = -math.inf
    mask = torch.tensor([[1, 1, 0], [1, 0, 0]])
    compiled = torch.compile(penalty, fullgraph=True, backend="aot_eager")
    assert_close(gradient(lambda v: compiled(v, mask), z), gradient(lambda v: penalty(v, mask), z))
    each = torch.stack([gradient(lambda v, m=m: penalty(v, m), one) for one, m in zip(z, mask)])
    assert_close(torch.func.vmap(torch.func.grad(penalty))(z, mask), each)


def test_every_entropy_takes_a_base():
    x = torch.rand(9)
    for function in (
        te.entropy,
        lambda v, **k: te.unnormalized_entropy(v, x.sum(), **k) - 1,
        lambda v, **k: te.decompose(v, **k).divergence,
        lambda v, **k: te.ENZPenalty(log=True, **k)(v),
    ):
        assert_close(function(x, base=4), function(x, base=2) / 2)
        with pytest.raises(ValueError, match="base must be above 1"):
            function(x, base=1)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(TypeError, match="real"):
        te.enz(torch.ones(3, dtype=torch.cfloat), logits=True)
    with pytest.raises(ValueError, match="eps must be 0"):
        te.ENZPenalty(logits=True, eps=0.1)
    with pytest.raises(ValueError, match="logits=False"):
        te.ReweightedShrinkage(te.ENZPenalty(logits=True), lam=0.1)
