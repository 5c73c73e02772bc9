import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_enz as te
from torch_enz import analysis


def test_decay_profile_against_numpy():
    signals = torch.randn(7, 30, dtype=torch.float64)
    curves = -np.sort(-signals.abs().numpy())
    curves /= curves[:, :1]
    profile = analysis.decay_profile(signals, percentiles=(10, 80))
    assert_close(
        torch.stack(profile[2:]).numpy(), np.stack([curves.mean(0), *np.percentile(curves, [50, 10, 80], axis=0)])
    )
    unlike = [torch.tensor([2.0, 1.0]), torch.tensor([4.0, 3.0, 2.0, 1.0])]
    assert analysis.decay_profile(unlike).curves[1].tolist() == [1, 0.5]
    assert analysis.decay_profile(unlike, relative=False).curves[1].tolist() == [1, 0.75]


def test_wavelets_keep_each_channels_energy():
    pytest.importorskip("pywt")
    image = torch.randn(128, 128, 3, dtype=torch.float64)
    assert_close(analysis.wavelet_coefficients(image, channel_axis=-1).norm(dim=1), image.norm(dim=(0, 1)))


def test_directional_differences():
    image = torch.randn(4, 5)
    assert_close(analysis.directional_differences(image), tuple(image.diff(dim=d).view(1, -1) for d in (1, 0)))


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_spectral_energy(shape):
    matrix = torch.randn(shape, dtype=torch.float64).relu().numpy()
    expected = np.linalg.svd(matrix, compute_uv=False) ** 2
    for form in (matrix, scipy.sparse.csr_matrix(matrix)):
        assert_close(analysis.spectral_energy(form).numpy(), expected / expected[0])


@pytest.mark.parametrize("k", [0, 3, 10])
def test_split_adds_up_to_the_entropy(k):
    x = torch.randn(4, 10, dtype=torch.float64)
    mass, binary, head, tail = analysis.split_entropy(x, k)
    assert_close(
        (binary + (1 - mass) * head + mass * tail).numpy(), scipy.stats.entropy(x.abs().numpy(), base=2, axis=1)
    )


def test_isometry_constant_against_brute_force():
    A = torch.randn(12, 7, dtype=torch.complex128) / 12**0.5
    subsets = itertools.combinations(range(7), 3)
    expected = max(np.abs(np.linalg.svd(A.numpy()[:, s], compute_uv=False) ** 2 - 1).max() for s in subsets)
    exact, sampled = analysis.isometry_constant(A, 3), analysis.isometry_constant(A, 3, samples=5)
    assert exact.exact and exact.value == pytest.approx(expected)
    assert not sampled.exact and 0 < sampled.value <= expected + 1e-12 and "not a guarantee" in str(sampled)
    with pytest.raises(ValueError, match="samples="):
        analysis.isometry_constant(torch.ones(64, 512), 32)


def test_a_sampled_constant_is_no_guarantee():
    sampled, setting = analysis.IsometryConstant(0.2, 4, exact=False), {"n": 9, "k": 2, "tails": 1, "noise_norm": 0}
    with pytest.raises(ValueError, match="not a guarantee"):
        analysis.stability_bounds(sampled, **setting)
    assert not analysis.stability_bounds(sampled, allow_sampled=True, **setting).guaranteed
    with pytest.raises(ValueError, match="order"):
        analysis.stability_bounds(analysis.IsometryConstant(0.2, 2, exact=True), **setting)
    with pytest.raises(ValueError, match="below 1"):
        analysis.stability_bounds(1.0, **setting)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(7, 11), st.integers(1, 3), st.integers(0, 3), st.floats(0, 1), st.booleans())
def test_stability_bounds_are_never_exceeded(seed, n, k, overlap, tail, invisible):
    rng = np.random.default_rng(seed)
    # Projecting away one nearly flat direction leaves a wide matrix whose δ is about 2k / n.
    null = rng.choice([-1, 1], n) * rng.uniform(0.8, 1, n)
    A = torch.from_numpy(np.linalg.svd(null[None])[2][1:])
    delta = analysis.isometry_constant(A, 2 * k)
    x, y = torch.from_numpy(tail * rng.normal(size=(2, n)))
    x[:k] += 5
    y[k - min(overlap, k) :][:k] += 5
    if invisible:  # the hardest case: the measurements cannot tell the two apart
        y = x + torch.from_numpy(null)
    heads = [torch.zeros(n, dtype=torch.bool).index_fill(0, v.abs().topk(k).indices, True) for v in (x, y)]
    tails = analysis.tail_energy(torch.stack([x, y]), k).sum()
    bounds = analysis.stability_bounds(delta, n=n, k=k, tails=tails, noise_norm=(A @ (x - y)).norm())
    assert bounds.guaranteed
    assert (x - y)[heads[0] | heads[1]].norm() <= bounds.union + 1e-12
    assert (x * heads[0] - y * heads[1]).norm() <= bounds.dominant + 1e-12


def test_plots_draw_on_the_axes_they_get():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    x = torch.randn(50) ** 3
    sampled = analysis.IsometryConstant(0.3, 2, exact=False)
    for draw in (
        lambda ax: te.plots.plot_decay(analysis.decay_profile(x), ax),
        lambda ax: te.plots.plot_entropy_split(x, ax),
        lambda ax: te.plots.plot_tail_energy(x, ax),
        lambda ax: te.plots.plot_signal(x, ax, estimate=x.relu()),
        lambda ax: te.plots.plot_stability(sampled, ax, n=9, k=1, tails=[0, 1]),
    ):
        ax = draw(None)
        assert ax.has_data() and draw(ax) is ax
    assert "not a guarantee" in ax.get_legend().get_texts()[0].get_text()
    assert te.plots.plot_renyi_spectrum(x).lines[0].get_ydata()[0] == 50
    pyplot.close("all")


def test_the_ensemble_is_the_papers():
    state = torch.get_rng_state()
    A, b, x = analysis.make_problem(4000, 6, 4, correlation=0.3, noise=0.03)
    assert_close(A.T.cov(), 0.7 * torch.eye(6, dtype=torch.float64) + 0.3, atol=0.08, rtol=0)
    assert float((b - A @ x).norm() / (A @ x).norm()) == pytest.approx(0.03)
    assert math.log10(x.abs().max() / x[x != 0].abs().min()) == pytest.approx(3)
    assert torch.equal(state, torch.get_rng_state())
