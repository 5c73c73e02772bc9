"""How sparse fits are found and compared, and the error to expect of one."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torch_enz.operators._matrices import Dense
from torch_enz.recovery.automatic import _prepare
from torch_enz.recovery.automatic._search import rounding
from torch_enz.recovery.core._problem import Problem
from torch_enz.recovery.core.fits._description_length import DescriptionLength
from torch_enz.recovery.core.fits._error import assess
from torch_enz.recovery.core.fits._forward_selection import Selection, forward_selection
from torch_enz.recovery.core.fits._nested_fits import best_fit


def column(value):
    return torch.tensor([[value]], dtype=torch.bool if isinstance(value, bool) else torch.float64)


def problem_of(A, b):
    b = torch.atleast_2d(b)
    ones = torch.ones(len(b), 1, dtype=torch.float64)
    return Problem(Dense(A / A.norm(dim=0)), b, ones.expand(-1, A.shape[1]), ones, len(A), 0 * ones, True)


def spikes(places, size=0.3, n=200):
    return torch.zeros(1, n, dtype=torch.float64).index_fill(1, torch.as_tensor(places), size)


def least_squares(problem, support):
    fit = torch.linalg.lstsq(problem.matrix()[:, list(support)], problem.b[0]).solution
    return spikes([0], 0.0, problem.A.shape[1]).index_copy(1, torch.tensor(support), fit[None])


@pytest.mark.parametrize("seed", range(3))
def test_the_best_fit_is_the_shortest_of_all_supports(seed):
    torch.manual_seed(seed)
    A = torch.randn(30, 7, dtype=torch.float64)
    problem = problem_of(A, (A[:, 1] - 0.5 * A[:, 4] + 0.1 * torch.randn(30)) / 6).compressed()
    criterion, bound = DescriptionLength(problem, False), rounding(problem)
    fits = [least_squares(problem, support) for k in range(1, 6) for support in itertools.combinations(range(7), k)]
    shortest = min(fits, key=lambda z: float(criterion.length_of(z, problem.squared_residual(z), bound)))
    assert_close(best_fit(problem, least_squares(problem, range(7)), criterion, bound, False), shortest)
    assert shortest.nonzero()[:, 1].tolist() == [1, 4]


def test_a_fit_within_the_bound_beats_any_outside_it():
    criterion = DescriptionLength(problem_of(torch.randn(50, 200).double(), torch.zeros(50).double()), True)
    small, large = spikes([1]), spikes(range(25))
    assert criterion.length_of(large, column(0.0099), column(0.1)) < criterion.length_of(
        small, column(0.0101), column(0.1)
    )


def test_the_expected_error_is_that_of_an_exhaustive_search():
    t = torch.arange(60.0, dtype=torch.float64)
    A, sigma = torch.exp(-((t[:, None] - t) ** 2) / 50), 0.06
    truth = spikes([30], 1.0, 60)
    problem = problem_of(A, torch.zeros(60).double())
    best = (problem.A(truth) + sigma * torch.randn(20_000, 60)) @ problem.matrix()
    observed = math.sqrt(2 * (best.argmax(1) != 30).float().mean())
    assert float(assess(problem, truth, column(sigma**2)).estimate.variance.sqrt()) == pytest.approx(observed, rel=0.1)


def test_the_error_of_a_clear_fit_is_that_of_least_squares():
    problem, z = problem_of(torch.randn(80, 200).double(), torch.zeros(80).double()), spikes(range(7, 200, 10))
    columns = problem.matrix()[:, z[0] != 0]
    expected = 1e-8 * torch.linalg.inv(columns.T @ columns).trace()
    assert float(assess(problem, z, column(1e-8)).estimate.variance) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_forward_selection_takes_the_column_that_lowers_the_residual_most(dtype):
    A = torch.randn(40, 60, dtype=dtype) + 0.5
    b = A[:, :5] @ torch.tensor([16, 8, 4, 2, 1], dtype=dtype) + 0.05 * torch.randn(40, dtype=dtype)
    problem = problem_of(A, b / b.norm())
    A, b, chosen = problem.matrix(), problem.b[0], []

    def residual(columns):
        return (b - A[:, columns] @ torch.linalg.lstsq(A[:, columns], b).solution).norm()

    for _ in range(5):
        chosen.append(min(set(range(60)) - set(chosen), key=lambda j: residual([*chosen, j])))
    z = forward_selection(problem, DescriptionLength(problem, False), rounding(problem), False)[0]
    assert z.nonzero()[:, 0].tolist() == sorted(chosen)
    assert_close(z[chosen], torch.linalg.lstsq(A[:, chosen], b).solution)


def test_forward_selection_drops_a_column_that_later_ones_make_needless():
    A = torch.randn(40, 60, dtype=torch.float64)
    b = A[:, 0] + 0.6 * A[:, 1]
    A[:, 2] = A[:, 0] + A[:, 1] + 0.2 * torch.randn(40)  # the best single column
    problem = problem_of(A, b / b.norm())
    z = forward_selection(problem, DescriptionLength(problem, False), rounding(problem), False)
    assert z.nonzero()[:, 1].tolist() == [0, 1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_selection_is_least_squares_as_columns_come_and_go(dtype):
    A, b = torch.randn(9, 5, dtype=dtype), torch.randn(2, 9, dtype=dtype)
    selection = Selection.empty(b).resized(4)
    for slot in range(4):
        selection.add(torch.full((2, 1), slot), torch.full((2, 1), slot), A[:, slot].expand(2, -1))
    selection = selection.without(torch.tensor([[False, True, False, False], [False] * 4]))
    selection.add(torch.ones(2, 1).long(), torch.full((2, 1), 4), torch.stack([A[:, 4], 0 * A[:, 4]]))
    assert selection.places.tolist() == [[0, 4, 2, 3], [0, 1, 2, 3]]
    assert_close(selection.values(b), torch.linalg.lstsq(A.T[selection.places].mT, b).solution)


@pytest.mark.parametrize(
    ("z", "ambiguous"),
    [
        (spikes(range(7, 200, 30)), False),
        (spikes(range(100, 107)), True),  # may be the top of a bump
        (spikes([0]), True),  # may be the peak of a spectrum
        (spikes(range(4)) + spikes([4, 5], 0.008), True),  # fades into the noise
        (spikes([50, 150]) + spikes([20, 90, 170], 0.004), True),  # crowds at the threshold
    ],
)
@pytest.mark.parametrize("factored", [True, False])
def test_ambiguity(z, ambiguous, factored):
    problem = problem_of(torch.randn(80, 200, dtype=torch.float64), torch.zeros(80).double())
    problem = problem._replace(b=problem.A(z), factored=factored)
    assert bool(assess(problem, z, column(1e-6)).ambiguous) == ambiguous


@pytest.mark.parametrize(
    ("shape", "dense"),
    [((64, 512), True), ((100_000, 50), True), ((640, 5120), True), ((800, 800), False), ((8192, 65_536), False)],
)
def test_engines_by_size(shape, dense):
    assert _prepare.affordable("auto", *shape) == dense
