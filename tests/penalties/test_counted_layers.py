import copy
import math

import numpy as np
import pytest
import torch
from scipy.linalg import svdvals
from sklearn.decomposition import PCA
from torch.autograd import gradcheck
from torch.nn.functional import one_hot
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, gradient, no_default_device


@pytest.mark.parametrize("shape", [(100_000, 32), (5, 40), (1, 3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_singular_values_match_scipy_for_any_number_of_rows(shape, dtype, device):
    x = torch.randn(shape, dtype=dtype) / torch.arange(1, shape[1] + 1) ** 3
    expected = svdvals(x.to(torch.complex128))
    np.testing.assert_allclose(te.SingularValues()(x.to(device)).cpu(), expected, rtol=1e-5)
    assert te.effective_rank(x).item() == pytest.approx(te.enz(expected).item(), rel=1e-5)


def test_centred_values_are_those_of_pca():
    x = torch.randn(50, 6) + 100
    np.testing.assert_allclose(te.SingularValues(center=True)(x), PCA().fit(x.double()).singular_values_, rtol=1e-5)


@pytest.mark.parametrize("rows", [8, 50_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_adds_no_direction(rows, dtype):
    x = torch.randn(rows, 3, dtype=dtype) @ torch.randn(3, 20, dtype=dtype)
    assert te.effective_rank(x, alpha=0) == 3
    assert te.SingularValues(center=True)(x + 1000).count_nonzero() == 3


@pytest.mark.parametrize("center", [False, True])
def test_gradient_of_singular_values(center):
    layer = te.SingularValues(center)
    x = torch.randn(2, 7, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(layer, x)
    assert_close(gradient(lambda v: layer(v).log(), x.float()), gradient(lambda v: layer(v).log(), x).float())


@pytest.mark.parametrize("x", [torch.eye(5), torch.ones(9, 4), torch.zeros(3, 3)], ids=["repeated", "one", "none"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_gradient_is_finite_at_repeated_and_zero_values(x, dtype):
    assert gradient(te.effective_rank, x.to(dtype)).abs().max() < 1e-5


def test_gradient_survives_near_collapse():
    x = torch.randn(20_000, 1) * torch.randn(16) + 1e-4 * torch.randn(20_000, 16)
    expected = gradient(lambda v: te.enz(torch.linalg.svdvals(v)), x.double())
    assert (gradient(te.effective_rank, x) - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(
    "layer", [te.SingularValues(), te.SingularValues(True), te.Usage(window=0), te.Usage(hard=True, window=0)], ids=str
)
def test_padding_has_no_part(layer):
    x = torch.rand(9, 4)
    x[6:] = math.nan
    mask = torch.arange(9) < 6
    assert_close(layer(x, mask), layer(x[:6]))
    slope = gradient(lambda v: layer(v, mask).square(), x)
    assert_close(slope[:6], gradient(lambda v: layer(v).square(), x[:6]))
    assert not slope[6:].any()
    assert not layer(x).isfinite().all()


def test_usage_is_the_mean_and_hard_usage_has_its_gradient():
    p = torch.randn(3, 40, 5).softmax(-1)
    weights = torch.randn(5)
    assert_close(te.Usage()(p), p.mean((0, 1)))
    assert_close(te.Usage(hard=True)(p), p.argmax(-1).flatten().bincount() / 120)
    assert_close(gradient(lambda v: te.Usage(hard=True)(v) @ weights, p), (weights / 120).expand_as(p))


def test_small_batches_are_pooled_and_the_past_fades():
    usage = te.Usage()
    for codes in (64, 8):
        for _ in range(1500):
            shares = usage(one_hot(torch.randint(codes, (8,)), 64))
        assert te.enz(shares).item() == pytest.approx(codes, rel=0.05)


def test_a_large_batch_stands_alone():
    usage = te.Usage()
    usage(torch.tensor([[1.0, 0]] * 100))
    assert usage(torch.tensor([[0.0, 1]] * 100)).tolist() == [0, 1]


def test_an_unused_code_is_drawn_into_use():
    z = torch.tensor([[2.0, 0, -1], [0, 2, -1]])
    assert (gradient(lambda v: te.enz(te.Usage(hard=True)(v.softmax(-1))), z)[:, 2] > 0).all()


def test_the_state_resumes_and_is_left_alone_by_eval_and_nan():
    usage = te.Usage()
    first, second = torch.rand(2, 3, 5)
    with torch.inference_mode():
        usage(first)
    resumed = te.Usage().bfloat16()
    resumed.load_state_dict(usage.state_dict())
    copied = copy.deepcopy(usage)
    assert_close(usage.eval()(second), second.mean(0))
    usage.train()(second * math.nan)
    for layer in (usage, resumed, copied):
        assert_close(layer(second.requires_grad_()), torch.cat([first, second]).mean(0))


def test_usage_reads_nothing_from_the_device(device):
    p = torch.rand(3, 9, device=device, requires_grad=True)
    usage = te.Usage(hard=True)
    with no_default_device(), HostSyncs() as syncs:
        for _ in range(2):
            te.ENZPenalty()(usage(p)).backward()
    assert syncs.count == 0


@pytest.mark.parametrize("make", [te.SingularValues, te.Usage])
def test_compiles_whole(make):
    eager = torch.nn.Sequential(make(), te.ENZPenalty())
    compiled = torch.compile(copy.deepcopy(eager), fullgraph=True, backend="aot_eager")
    for x in torch.rand(3, 6, 4):
        assert_close(gradient(compiled, x), gradient(eager, x))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: te.SingularValues()(torch.ones(3)), "rows, columns"),
        (lambda: te.Usage()(torch.randn(9, 4)), "pass a softmax"),
        (lambda: te.Usage()(torch.arange(4)), "one-hot"),
        (lambda: list(map(te.Usage(), [torch.ones(2, 3), torch.ones(2, 4)])), "one Usage for each codebook"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
