"""How fits are compared, diagnosed and chosen."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torch_enz.operators._matrices import Dense
from torch_enz.recovery.automatic import _engines
from torch_enz.recovery.automatic._choice import Choice
from torch_enz.recovery.automatic._description_length import DescriptionLength
from torch_enz.recovery.automatic._diagnosis import Diagnosis, diagnose
from torch_enz.recovery.automatic._nested_fits import best_fit
from torch_enz.recovery.automatic._search import Search, rounding
from torch_enz.recovery.automatic._shrunk import Shrunk
from torch_enz.recovery.core._problem import Problem
from torch_enz.recovery.core._result import Status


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
    assert_close(best_fit(problem, least_squares(problem, range(7)), criterion, bound, False)[0], shortest)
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
    assert float(diagnose(problem, truth, column(sigma**2)).error) == pytest.approx(observed, rel=0.1)


@pytest.mark.parametrize(
    ("z", "doubted"),
    [
        (spikes(range(7, 200, 30)), False),
        (spikes(range(7)), False),  # at one end, but with a gap below
        (spikes([0]), True),  # may be the peak of a spectrum
        (spikes(range(4)) + spikes([4, 5], 0.008), True),  # fades into the noise
        (spikes([50, 150]) + spikes([20, 90, 170], 0.008), True),  # crowds at the threshold
    ],
)
@pytest.mark.parametrize("factored", [True, False])
def test_doubts(z, doubted, factored):
    problem = problem_of(torch.randn(80, 200, dtype=torch.float64), torch.zeros(80).double())
    problem = problem._replace(b=problem.A(z), factored=factored)
    assert bool(diagnose(problem, z, column(1e-6)).in_doubt) == doubted


FIT = spikes([20, 80, 140])
BUMPS = (FIT.roll(1, 1) + FIT + FIT.roll(-1, 1)) / 3


def shrunk(z, alpha, *, variance=1e-6, predicted=1e-4, degrees=6.0):
    return Shrunk(z, torch.full_like(z, variance), *map(column, (alpha, 1e-4, predicted, degrees, 0.0, True)))


def choice(independent, clustered=None, *, resolved=60.0, error=0.1):
    problem = problem_of(torch.randn(100, 200, dtype=torch.float64), torch.zeros(100).double())
    problem = problem._replace(b=problem.A(FIT) + 0.01)
    diagnosis = Diagnosis(column(error), column(error < 0.05), column(error < 0.05), column(3.0), column(True))
    return Choice(problem, FIT, diagnosis, independent, clustered, column(resolved))


@pytest.mark.parametrize(
    ("options", "clustered", "expected"),
    [
        ({}, shrunk(BUMPS, 1.5), FIT),
        ({"resolved": 8.0}, shrunk(BUMPS, 1.5), BUMPS),  # too many spikes for the kernel
        ({"resolved": 8.0}, shrunk(BUMPS, 1.5, predicted=5e-4), FIT),  # but bumps predict far worse
        ({"error": 0.8}, shrunk(BUMPS, 1.5), BUMPS),  # the spikes' places are a guess
        ({"error": 0.8}, shrunk(BUMPS, 1.5)._replace(clustered=column(False)), FIT),
    ],
)
def test_spikes_or_bumps(options, clustered, expected):
    assert_close(choice(shrunk(FIT, 0.15), clustered, **options).shrunk().z, expected)


def test_shrunk_estimates_that_agree_are_averaged_unless_one_predicts_better():
    one, other = shrunk(BUMPS, 0.8, variance=1e-4), shrunk(1.1 * BUMPS, 1.5)
    assert_close(choice(one, other).shrunk().z, 1.05 * BUMPS)
    assert_close(choice(one, other._replace(predicted_error=column(8e-5))).shrunk().z, 1.1 * BUMPS)


@pytest.mark.parametrize(
    ("independent", "error", "sparse", "status"),
    [
        (shrunk(1.01 * FIT, 0.15), 0.1, True, Status.CONVERGED),
        (shrunk(1.01 * FIT, 0.15), 0.4, True, Status.UNDETERMINED),
        (shrunk(BUMPS, 0.8), 0.1, False, Status.CONVERGED),
        (shrunk(BUMPS, 0.8), 0.0, True, Status.CONVERGED),  # sure in itself, and predicts as well
        (shrunk(BUMPS, 0.8, predicted=5e-5), 0.0, False, Status.CONVERGED),
        (shrunk(BUMPS, 0.8, variance=2e-5), 0.1, False, Status.CONVERGED),
        (shrunk(BUMPS, 0.15, variance=2e-5), 0.1, False, Status.UNDETERMINED),  # a search that got lost
        (shrunk(BUMPS, 0.8, variance=1e-4), 0.1, False, Status.UNDETERMINED),
        (shrunk(spikes(range(100)), 1.9), 0.1, False, Status.NOT_SPARSE),
    ],
)
def test_kind_and_verdict(independent, error, sparse, status):
    candidates = choice(independent, error=error)
    estimate = candidates.shrunk()
    assert bool(candidates.is_sparse(estimate)) == sparse
    assert candidates.verdict(estimate, FIT if sparse else estimate.z, column(sparse)) == status


@pytest.mark.parametrize(
    ("shape", "batch", "engine"),
    [
        ((64, 512), 10_000, _engines.dense),
        ((100_000, 50), 1, _engines.dense),
        ((128, 1024), 1, _engines.dense),
        ((128, 1024), 100, _engines._dense_on_doubt),
        ((800, 800), 1, _engines._dense_on_failure),
        ((8192, 65_536), 1, Search.run),
    ],
)
def test_engines_by_size(shape, batch, engine):
    assert _engines.plan("auto", *shape, batch) is engine
