from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import slow_case


def problem(dtype=torch.float64, batch=2):
    torch.manual_seed(1)
    A, x = torch.randn(14, 20, dtype=dtype) / 4, torch.zeros(batch, 20, dtype=dtype)
    x[:, [2, 9, 15]] = torch.tensor([3.0, 2.0, 4.0], dtype=dtype)
    return A.requires_grad_(), (x @ A.detach().T + 0.01 * torch.randn(batch, 14, dtype=dtype)).requires_grad_()


each_solver = pytest.mark.parametrize(
    ("solver", "penalty", "dtype"),
    [
        (te.ReweightedShrinkage, te.L1Penalty(), torch.float64),
        (te.ReweightedLeastSquares, te.LogSumPenalty("l2"), torch.complex128),
        (te.ReweightedLeastSquares, te.LogSumPenalty(0.5), torch.complex128),
        (te.ReweightedLeastSquares, te.UnnormalizedEntropyPenalty("l1", alpha=0.5), torch.float64),
        (te.ReweightedLeastSquares, te.ENZPenalty(), torch.float64),
    ],
)


@pytest.mark.slow
@each_solver
def test_the_solvers_whole_jacobian(solver, penalty, dtype):
    """Central differences in every entry of A, b and λ. They are one batch, where gradcheck would solve each alone."""
    A, b = (tensor.detach() for tensor in problem(dtype))

    def solve(rows, **options):  # each row holds the real numbers of one A, of two b and of two λ
        entries, lam = rows[:, :-2].contiguous().view(-1), rows[:, -2:].flatten()
        entries = torch.view_as_complex(entries.view(-1, 2)) if dtype.is_complex else entries
        matrices, sides = entries.view(len(rows), -1).split([A.numel(), b.numel()], 1)
        matrices = matrices.reshape(-1, *A.shape).repeat_interleave(2, 0) if len(rows) > 1 else matrices.view_as(A)
        x = solver(penalty, lam, tol=1e-11, **options)(matrices, sides.reshape(-1, len(A))).x
        return (torch.view_as_real(x) if dtype.is_complex else x).reshape(len(rows), -1)

    point = torch.cat([A.flatten().view(torch.float64), b.flatten().view(torch.float64), torch.tensor([0.1, 0.2])])
    steps = 1e-6 * torch.eye(len(point), dtype=torch.float64)
    differences = (solve(point + steps) - solve(point - steps)) / 2e-6
    jacobian = torch.autograd.functional.jacobian(lambda row: solve(row[None], differentiable=True)[0], point)
    assert jacobian.abs().max() > 1
    assert_close(jacobian.T, differences, atol=1e-5, rtol=1e-3)


@each_solver
def test_gradcheck_of_the_solvers(solver, penalty, dtype):
    def solve(A, b, lam):
        return solver(penalty, lam, tol=1e-10, differentiable=True)(A, b).x

    def along_a_line(t):  # gradcheck solves anew for each input
        return solve(A + t * directions[0], b + t * directions[1], lam * (1 + t))

    (A, b), lam = problem(dtype), torch.tensor([0.1, 0.2], dtype=torch.float64)
    directions, t = (torch.randn_like(A), torch.randn_like(b)), torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert gradcheck(along_a_line, t, eps=1e-6, atol=1e-5, rtol=1e-3, fast_mode=True, check_undefined_grad=False)


SUPPORT = torch.zeros(20).index_fill(0, torch.tensor([2, 9, 15]), 3)
OTHERS = {
    "FISTA": lambda lam, **k: te.baselines.FISTA(lam, tol=1e-11, **k),
    "IRL1": lambda lam, **k: te.baselines.IRL1(lam, tol=1e-11, **k),
    "IHT": lambda lam, **k: partial(te.baselines.IHT(3, tol=1e-12, **k), x0=SUPPORT),  # from 0 it finds none reliably
    "OMP": lambda lam, **k: te.baselines.OMP(3, **k),
    "ENZRecovery": lambda lam, **k: te.ENZRecovery(**k),
    "Algorithm 1": lambda lam, **k: te.ENZRecovery(lam, tol=1e-7, **k),
    "as printed": lambda lam, **k: te.ENZRecovery(lam, tol=1e-7, normalize_columns=False, **k),
}


@pytest.mark.parametrize("masked", [False, slow_case(True)])
@pytest.mark.parametrize("make", OTHERS.values(), ids=OTHERS)
def test_the_other_solvers_gradients_agree_with_central_differences(make, masked):
    A, b = (tensor.detach() for tensor in problem(batch=1))
    directions = torch.randn_like(A), torch.randn_like(b)

    def solve(t, **options):
        side = b + t * directions[1]
        side = torch.masked.masked_tensor(side.detach(), torch.arange(14)[None] != 3) if masked else side
        return make(0.2 * (1 + t), **options)(A + t * directions[0], side).x.square().sum()

    directions = directions[0], directions[1] * (not masked)
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    solve(t, differentiable=True).backward()
    assert float(t.grad) == pytest.approx(float(solve(t.detach() + 1e-3) - solve(t.detach() - 1e-3)) / 2e-3, rel=2e-3)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"outliers": True}])
@pytest.mark.parametrize("fast", [True, slow_case(False)])
def test_gradcheck_of_recover(options, fast):
    assert gradcheck(
        lambda A, b: te.recover(A, b.T, kind="sparse", differentiable=True, **options).x, problem(), fast_mode=fast
    )


def test_a_shrunk_x_follows_b_nearly_as_its_gradient_says():
    A = torch.randn(60, 128, dtype=torch.float64)
    b = (A @ (torch.arange(1.0, 129, dtype=torch.float64) ** -1 * torch.randn(128).sign())).requires_grad_()
    result = te.recover(A, b, differentiable=True)
    (gradient,) = torch.autograd.grad(result.x[:4].sum(), b)
    step = 0.02 * gradient / gradient.norm()
    change = (te.recover(A, b + step).x - te.recover(A, b - step).x)[:4].sum() / 2
    assert result.kind == "shrunk" and float(change) == pytest.approx(float(gradient @ step), rel=0.2)


def test_through_functions_of_torch_and_of_numpy():
    A, b = problem(batch=1)
    matrix = A.detach().numpy()
    expected = torch.autograd.grad(te.recover(A, b, differentiable=True).x.square().sum(), (A, b))
    x = te.recover((lambda x: A @ x, lambda y: A.T @ y), b, differentiable=True).x
    assert_close(torch.autograd.grad(x.square().sum(), (A, b)), expected)
    x = te.recover((lambda x: matrix @ np.asarray(x), lambda y: matrix.T @ np.asarray(y)), b, differentiable=True).x
    assert_close(torch.autograd.grad(x.square().sum(), b)[0], expected[1])


def test_off_by_default_and_without_a_tape():
    A, b = problem(torch.float32)
    assert not te.recover(A, b).x.requires_grad
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        result = te.ReweightedShrinkage(te.L1Penalty(), 0.1, differentiable=True)(A, b)
    result.x.sum().backward()
    assert len(saved) < 10 < result.iterations.min() and A.grad.dtype == torch.float32 and A.grad.abs().sum() > 0


def test_torch_func_is_refused_by_name():
    A, b = (part.detach() for part in problem())
    with pytest.raises(RuntimeError, match=r"torch\.func.*torch\.autograd\.grad"):
        torch.func.grad(lambda b: te.recover(A, b, differentiable=True).x.sum())(b)
