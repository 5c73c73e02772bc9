"""The penalty, the solver and the operator of ``docs/architecture.md`` do all that the page promises."""

import re

import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import relative_error
from tests.test_docs import ROOT, run, snippets


def from_the_manual(name):
    (code,) = [code for code in snippets(ROOT / "docs/architecture.md") if f"class {name}(" in code]
    assert not re.search(r"[. ]_[a-z]", code), "it must use public names alone"
    return run(code)[name]


def test_a_penalty():
    penalty = from_the_manual("Exponential")(scale=2.0)
    x = torch.randn(20, dtype=torch.float64, requires_grad=True)
    assert_close(penalty(x), (1 - torch.exp(-x.abs() / 2)).sum())
    assert torch.autograd.gradcheck(penalty, x)

    grid = torch.linspace(-4, 4, 8001, dtype=x.dtype)[:, None]
    best = grid[((grid - x) ** 2 / 2 + 1 - torch.exp(-grid.abs() / 2)).argmin(0), 0]
    assert_close(penalty.prox(x.detach(), 1.0), best, atol=1e-3, rtol=0)

    model, inputs = torch.nn.Linear(10, 1, bias=False), torch.randn(100, 10)
    assert_close(te.ModelPenalty(model, penalty)(), penalty(model.weight))
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    te.Proximal(model, optimizer, lam=0.2, penalty=penalty)
    for _ in range(200):
        optimizer.zero_grad()
        (model(inputs) - 3 * inputs[:, [7]]).square().mean().backward()
        optimizer.step()
    assert model.weight[0].nonzero().flatten().tolist() == [7]


def test_a_solver():
    lasso = pytest.importorskip("sklearn.linear_model").Lasso(20 / 64, fit_intercept=False, tol=1e-10)
    solver = from_the_manual("ProximalGradient")(lam=20.0, tol=1e-9)
    A, b, _ = te.analysis.make_problem(64, 128, 8, correlation=0, dynamic_range=1, batch=3)
    result = solver(A, b)
    expected = torch.stack([torch.from_numpy(lasso.fit(*problem).coef_) for problem in zip(A.numpy(), b.numpy())])
    assert result.converged.all() and relative_error(result.x, expected).max() < 1e-5
    assert result.history[-1].objective == pytest.approx(float(objective(A[2], b[2], expected[2])))
    with pytest.raises(ValueError, match="b must be finite"):
        solver(A, b / 0)


def objective(A, b, x):
    return (A @ x - b).square().sum() / 2 + 20 * x.abs().sum()


def test_an_operator():
    A = from_the_manual("RunningSum")(256)
    assert_close(A.form_matrix(torch.ones(1)), torch.ones(256, 256).tril())
    x = (torch.arange(256) % 50 == 20).double()
    assert_close((A.H @ A)(x), x.cumsum(0).flip(0).cumsum(0).flip(0))
    assert relative_error(te.recover(A, A(x) + 0.01 * torch.randn(256)).x, x) < 0.02
    image = torch.zeros(16, 16, dtype=x.dtype)
    image[4:12, 5:11] = 1
    y = A(image.flatten()) + 0.01 * torch.randn(256)
    assert (te.restore(A, y, 0.01, shape=(16, 16)) - image).std() < 0.02
