"""Solvers that a user writes on `te.Solver`."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, relative_error
from torch_enz.analysis import make_problem

A, b, x = make_problem(30, 50, 3, correlation=0, dynamic_range=0.5)
A = A * torch.logspace(-1, 1, 50)
SIDES = torch.stack([b, 5 * b.roll(1), 0 * b, A[:, 7]])


class ADMM(te.Solver):
    needs_matrix = True

    def start(self, problem, x):
        matrix = problem.A.form_matrix(problem.b)
        inverse = torch.linalg.inv(matrix.mH @ matrix + 0.2 * torch.eye(x.shape[1]))
        return {"x": x, "dual": 0 * x, "inverse": inverse.reshape(-1, *inverse.shape[-2:]), "rho": 0.2}

    def step(self, problem, state):
        right = problem.A.adjoint(problem.b) + state["rho"] * (state["x"] - state["dual"])
        ridge = (state["inverse"] @ right[..., None])[..., 0]
        x = problem.prox(ridge + state["dual"], 1 / state["rho"])
        return state | {"x": x, "dual": state["dual"] + ridge - x}


class InPlace(te.Solver):
    def step(self, problem, x):
        return x.copy_(problem.shrink(x + 0.15 * problem.correlation(x), 0.15 * problem.slope(x)))


@pytest.mark.parametrize("solver", [ADMM, InPlace])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("matrix", [A, A.expand(4, -1, -1)], ids=["shared", "batched"])
def test_it_solves_the_callers_lasso(solver, nonnegative, matrix):
    lam = torch.tensor([20.0, 400.0, 1.0, 0.5])
    result = solver(lam, tol=1e-10, nonnegative=nonnegative)(matrix, SIDES)
    assert_close(result.x, te.baselines.FISTA(lam, tol=1e-11, nonnegative=nonnegative)(A, SIDES).x, atol=1e-5, rtol=0)
    assert result.converged.all() and len(result.iterations.unique()) > 2


@pytest.mark.parametrize("penalty", [te.LogSumPenalty(0.5), te.UnnormalizedEntropyPenalty(4.0)], ids=repr)
def test_the_prox_is_that_of_the_callers_penalty(penalty):
    class OneProx(te.Solver):
        def step(self, problem, x):
            return problem.prox(problem.A.adjoint(problem.b), 1.0)

    gains, values = torch.logspace(-1, 1, 9).double(), torch.linspace(-3, 3, 9).double()
    assert_close(OneProx(0.3, penalty=penalty)(gains.diag(), gains * values).x, penalty.prox(values, 0.3 / gains**2))


def test_the_history_has_every_step_in_the_callers_units():
    iterates = []
    result = InPlace(20.0, check_every=1, tol=1e-2, callback=lambda _, v: iterates.append(v))(A, b)
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))
    values = [float((A @ v - b).square().sum() / 2 + 20 * v.abs().sum()) for v in iterates]
    assert [step.objective for step in result.history] == pytest.approx(values)
    assert all(after < before for before, after in itertools.pairwise(values))
    assert result.history[-1].change <= 1e-2 < result.history[-2].change


def test_it_is_differentiable():
    side = b.clone().requires_grad_()
    gradients = [
        torch.autograd.grad(solver(20.0, tol=1e-10, differentiable=True)(A, side).x.sum(), side)[0]
        for solver in (ADMM, te.baselines.FISTA)
    ]
    assert relative_error(*gradients) < 1e-6


def test_a_large_batch_is_read_no_more_often_than_one_problem():
    counts = []
    for sides in (b, b.expand(300, -1)):
        with HostSyncs() as syncs:
            InPlace(20.0)(A, sides)
        counts.append(syncs.count)
    assert counts[0] == counts[1]


def solver_with(step, start=lambda self, problem, x: x):
    return type("Faulty", (te.Solver,), {"start": start, "step": step})()


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda self, problem, x: -problem.A.adjoint(problem.b), "worse than x = 0"),
        (lambda self, problem, x: x + 1e30 * problem.correlation(x), "NaN or inf"),
    ],
)
def test_a_wrong_step_does_not_pass_for_converged(step, reason):
    with pytest.warns(te.RecoveryWarning, match=reason):
        result = solver_with(step)(A, b)
    assert not result.converged and result.x.isfinite().all()


def test_a_wrong_state_is_named():
    with pytest.raises(ValueError, match=r"Faulty must give an x of shape \(1, 50\)"):
        solver_with(lambda self, problem, x: x[0])(A, b)
    for extra, error in ((torch.eye(50), "first axis of length 1"), (SimpleNamespace(), "got SimpleNamespace")):
        solver = solver_with(lambda self, problem, state: state, lambda self, problem, x, extra=extra: (x, extra))
        with pytest.raises((ValueError, TypeError), match=error):
            solver(A, SIDES)


def test_no_solver_of_the_library_is_a_subclass_of_another():
    solvers = [getattr(te.baselines, name) for name in te.baselines.__all__]
    solvers += [te.ENZRecovery, te.ReweightedShrinkage, te.ReweightedLeastSquares]
    assert all(issubclass(solver, te.Solver) for solver in solvers)
    assert not any(issubclass(*pair) for pair in itertools.permutations(solvers, 2))
