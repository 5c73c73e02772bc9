import math

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient

ORDERS = [0, 0.01, 0.5, 0.95, 1 - 1e-6, 1, 1 + 1e-6, 2, 500, math.inf]
entries = st.one_of(st.just(0.0), st.floats(1e-6, 1e6), st.floats(-1e6, -1e-6))
vectors = st.lists(entries, min_size=1, max_size=20).filter(any).map(lambda v: torch.tensor(v, dtype=torch.float64))
orders = st.one_of(st.floats(0, 20), st.sampled_from(ORDERS))


def test_shannon_agrees_with_scipy(device):
    x = torch.randn(4, 5, 6, dtype=torch.float64)
    expected = scipy.stats.entropy(x.abs().numpy(), base=2, axis=1)
    assert_close(te.entropy(x.to(device), dim=1).cpu().numpy(), expected)
    assert_close(te.enz(x, dim=-2).numpy(), 2**expected)
    assert_close(te.enz(x, dim=(0, 2)), te.enz(x.transpose(0, 1).flatten(1), dim=1))


@given(vectors)
def test_closed_forms(x):
    assert te.enz(x, 0) == x.count_nonzero()
    assert_close(te.enz(x, 2), x.norm(1) ** 2 / x.norm(2) ** 2)
    assert_close(te.enz(x, math.inf), x.norm(1) / x.abs().max())
    for alpha in (0.3, 0.95, 1.05, 3):
        assert_close(te.enz(x, alpha), ((x.abs() / x.norm(1)) ** alpha).sum() ** (1 / (1 - alpha)))


@given(vectors, orders, orders)
def test_never_rises_with_the_order(x, first, second):
    assert te.enz(x, max(first, second)) <= te.enz(x, min(first, second)) * (1 + 1e-9)


@given(vectors, orders, st.floats(1e-100, 1e100))
def test_scale_invariance(x, alpha, factor):
    assert_close(te.enz(-factor * x, alpha), te.enz(x, alpha))


@given(vectors, st.sampled_from([0.2, 1, 2, 5]))
def test_decomposition_theorems(x, alpha):
    p = (x.abs() / x.norm(1))[x != 0].numpy()
    u = np.full_like(p, 1 / len(p))
    divergence = (
        scipy.stats.entropy(p, u, base=2) if alpha == 1 else np.log2((p**alpha * u ** (1 - alpha)).sum()) / (alpha - 1)
    )
    parts = te.decompose(x, alpha)
    assert parts.support == len(p)
    assert float(parts.divergence) == pytest.approx(divergence, abs=1e-9)
    assert_close(parts.support * parts.efficiency, te.enz(x, alpha))


@given(vectors, st.floats(0.1, 100))
def test_unnormalized_entropy_relates_to_the_normalized(x, scale):
    mass = x.norm(1)
    assert_close(te.unnormalized_entropy(x, scale), mass / scale * (te.entropy(x) + 1 + (scale / mass).log2()))


@pytest.mark.parametrize("alpha", ORDERS)
class TestEdges:
    def test_zeros(self, alpha):
        x = torch.tensor([[0.0, 0.0, 0.0], [0.0, -2.0, 0.0], [1.0, 0.0, 3.0]])
        assert te.enz(x, alpha, dim=1)[:2].tolist() == [0, 1]
        assert te.entropy(x, alpha, dim=1)[:2].tolist() == [0, 0]
        slope = gradient(lambda v: te.enz(v, alpha, dim=1), x)
        assert slope.isfinite().all() and not slope[x == 0].any()

    @pytest.mark.parametrize("factor", [1e30, 1e-30])
    def test_extreme_float32(self, alpha, factor):
        x = torch.randn(500)
        assert_close(te.enz(x * factor, alpha).double(), te.enz(x.double(), alpha), rtol=2e-5, atol=0)

    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int8, torch.bool])
    def test_narrow_types(self, alpha, dtype):
        assert_close(te.enz(torch.ones(70_000, dtype=dtype), alpha), torch.tensor(70_000.0), rtol=1e-5, atol=0)

    def test_complex_strided_empty_nan(self, alpha):
        z = torch.randn(6, 8, dtype=torch.complex64)
        assert_close(te.enz(z.T[::2], alpha), te.enz(z.abs().T[::2].contiguous(), alpha))
        assert te.enz(torch.empty(0), alpha) == 0
        assert te.entropy(torch.empty(2, 0), alpha, dim=1).tolist() == [0, 0]
        assert te.enz(torch.tensor([1.0, math.nan]), alpha).isnan()


def test_continuous_at_shannon():
    x = torch.randn(1000)
    for alpha in (1 - 1e-6, 1 + 1e-6):
        assert_close(te.enz(x, alpha), te.enz(x), rtol=1e-5, atol=0)


def test_effective_rank():
    matrix = torch.randn(3, 9, 2) @ torch.randn(3, 2, 7)
    values = np.linalg.svd(matrix.numpy(), compute_uv=False)[:, :2]
    assert_close(te.effective_rank(matrix).numpy(), np.exp(scipy.stats.entropy(values, axis=1)))
    assert te.effective_rank(matrix, 0).tolist() == [2, 2, 2]
    assert te.effective_rank(torch.tensor([[math.nan, 1.0]])).isnan()


@pytest.mark.parametrize("arguments", [{"alpha": -1}, {"alpha": math.nan}, {"dim": ()}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        te.enz(torch.ones(2), **arguments)
