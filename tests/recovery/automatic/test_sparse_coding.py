"""``kind="sparse"`` on many signals with one dictionary."""

import numpy as np
import pytest
import torch
from skimage import data, util

import torch_enz as te
from tests.helpers import Operations, relative_error
from torch_enz.analysis import make_problem
from torch_enz.recovery.automatic._sparse_fit import RANKING

pytestmark = pytest.mark.filterwarnings("ignore::torch_enz.RecoveryWarning")


def patches_and_cosines():
    cosines = np.cos(np.outer(np.arange(8) + 0.5, np.arange(16)) * np.pi / 16)
    cosines[:, 1:] -= cosines[:, 1:].mean(0)
    D, clean = np.kron(cosines, cosines), util.view_as_blocks(data.coins()[:296] / 255, (8, 8)).reshape(-1, 64)[::5]
    clean = clean - clean.mean(1, keepdims=True)
    return D / np.linalg.norm(D, axis=0), clean + 0.04 * np.random.default_rng(0).normal(size=clean.shape), clean


@pytest.mark.parametrize("informed", [False, True])
def test_patches_are_coded_no_worse_than_by_omp(informed):
    omp = pytest.importorskip("sklearn.linear_model").orthogonal_mp
    D, B, clean = patches_and_cosines()
    bound = 1.15 * 0.04 * 8 if informed else None
    ours = te.recover(D, B, bound, kind="sparse").x.numpy()
    theirs = omp(D, B.T, **({"tol": bound**2} if informed else {"n_nonzero_coefs": 5})).T
    assert np.linalg.norm(ours @ D.T - clean) < np.linalg.norm(theirs @ D.T - clean)
    assert np.count_nonzero(ours) <= np.count_nonzero(theirs)


def test_the_search_is_given_up_on_patches():
    D, B, _ = patches_and_cosines()
    counts = []
    for signals in (B[:120], np.tile(B, (3, 1))):
        with Operations() as operations:
            result = te.recover(D, signals, kind="sparse")
        counts.append(operations.count)
    assert (result.iterations >= RANKING.steps).float().mean() < 0.1 and counts[1] < 4 * counts[0]


def test_hard_sparse_signals_still_get_the_search():
    A, x = make_problem(seed=1).A, make_problem(m=1, k=20, batch=60, seed=2).x
    clean = x @ A.T
    result = te.recover(A, clean + 0.02 * clean.std(1, keepdim=True) * torch.randn(60, 64), kind="sparse")
    assert (relative_error(result.x, x) < 0.05).float().mean() >= 0.85 and set(result.kind) == {"sparse"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_easy_signals_get_their_supports_as_if_alone(dtype):
    A, x = torch.randn(40, 90, dtype=dtype), (torch.rand(30, 90).argsort(1) < 3).to(dtype)
    b = x @ A.T + 0.01 * torch.randn(30, 40, dtype=dtype)
    found = te.recover(A, b, kind="sparse").x
    assert relative_error(found, x).max() < 0.02
    torch.testing.assert_close(found[-3:], torch.stack([te.recover(A, side, kind="sparse").x for side in b[-3:]]))
