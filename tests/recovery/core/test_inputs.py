"""The forms that b comes in, for `recover` and for the solvers with a λ."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_enz as te
from torch_enz.analysis import make_problem

A, b, x = make_problem(30, 50, 3, noise=0.005, correlation=0, dynamic_range=0.3, seed=1)
both_solvers = pytest.mark.parametrize("solve", [te.recover, te.baselines.FISTA(0.2)], ids=["recover", "FISTA"])


@both_solvers
@pytest.mark.parametrize("form", [A, (lambda v: A @ v, lambda v: A.T @ v)], ids=["matrix", "functions"])
@pytest.mark.parametrize("count", [1, 2])
def test_problems_in_columns(solve, form, count):
    sides = torch.stack([b, -2 * b])[:count]
    result, expected = solve(form, sides.T), solve(A, sides)
    assert_close((result.x, result.residual_norm), (expected.x.T, expected.residual_norm))


def test_a_square_b_holds_its_problems_in_rows():
    sides = torch.zeros(30, 30, dtype=b.dtype).index_copy(0, torch.tensor([4]), b[None])
    assert te.recover(A, sides).x.any(1).nonzero().tolist() == [[4]]


def test_a_start_and_a_path_in_columns():
    sides = torch.stack([b, -b], 1)
    first, again = te.baselines.FISTA(1.0).path(A, sides, [0.2, 0.2])
    assert again.x.shape == (50, 2) and (again.iterations < first.iterations).all()


def masked_array(sides, hidden):
    return np.ma.masked_array(sides.masked_fill(hidden, torch.nan).numpy(), hidden.numpy())


@both_solvers
@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("mask", [masked_array, lambda b, hidden: torch.masked.masked_tensor(b + 99 * hidden, ~hidden)])
def test_each_problem_leaves_out_its_own_masked_entries(solve, mask):
    hidden = torch.zeros(3, 30, dtype=torch.bool)
    hidden[0, :4] = hidden[2, 20:23] = True
    result = solve(A, mask(b.expand(3, -1), hidden))
    for i, rows in enumerate(~hidden):
        alone = solve(A[rows], b[rows])
        assert_close((result.x[i], result.residual_norm[i]), (alone.x, alone.residual_norm))


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        ((np.ma.masked_greater(A.numpy(), 2), b), ValueError, "A has masked entries"),
        ((A, np.ma.masked_all(30)), ValueError, "not masked in every problem"),
        ((A, scipy.sparse.csr_array(b[None].numpy())), TypeError, "b must be dense"),
        ((A, b.to_sparse()), TypeError, "b must be dense"),
        ((A, b[None, :, None]), ValueError, r"\(m,\), \(B, m\) or \(m, B\), got \(1, 30, 1\)"),
        ((A, ["1"] * 30), TypeError, "b must be a tensor or an array of numbers"),
    ],
)
def test_what_cannot_be_used_is_named(problem, error, message):
    with pytest.raises(error, match=message):
        te.recover(*problem)
