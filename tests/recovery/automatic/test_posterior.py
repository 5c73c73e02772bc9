"""The parts of the shrunk estimates, against closed forms and quadrature."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import torch_enz as te
from torch_enz.operators._matrices import Dense
from torch_enz.recovery.automatic._blocks import _lasso
from torch_enz.recovery.automatic._gaussian import Cavity, MatrixRidge, SampledRidge, Sites, with_tied_variances
from torch_enz.recovery.automatic._priors import Neighbours, prevailing_sign, tilted_moments
from torch_enz.recovery.automatic._propagate import Belief, matching_sites
from torch_enz.recovery.core._problem import Problem
from torch_enz.recovery.core._ridge import WeightedGrams, solve_ridge


def ridge_problem(m, n, dtype=torch.float64):
    A, one = torch.randn(m, n, dtype=dtype), torch.ones(1, 1, dtype=torch.float64)
    problem = Problem(Dense(A / A.norm(dim=0)), torch.randn(1, m, dtype=dtype), one.expand(1, n), one, m, 0 * one, True)
    return problem, Sites(torch.rand(1, n, dtype=torch.float64) + 0.05, torch.randn(1, n, dtype=dtype), 0.1 * one)


def by_inversion(problem, sites):
    A, (q, c, noise) = problem.matrix(), (part[0] for part in sites)
    covariance = torch.linalg.inv(A.mH @ A / noise + (1 / q).diag())
    return covariance @ (A.mH @ problem.b[0] / noise + c / q), covariance


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_exact_posterior_and_its_cavities(shape, dtype):
    problem, sites = ridge_problem(*shape, dtype)
    posterior, A = MatrixRidge(problem.compressed())(sites), problem.matrix()
    mean, covariance = by_inversion(problem, sites)
    assert_close(posterior.mean[0], mean)
    assert_close(posterior.misfit[0, 0], (problem.b[0] - A @ mean).norm() ** 2 / 0.1)
    assert_close(posterior.freedom[0, 0], shape[0] - (A @ covariance @ A.mH).trace().real / 0.1)
    sites.variances[0, 3] = math.inf  # a cavity is the posterior without the entry's own site
    mean, covariance = by_inversion(problem, sites)
    assert_close([part[0, 3] for part in posterior.cavity], [mean[3], covariance[3, 3].real])


def test_matching_sites_give_the_wanted_mean():
    problem, sites = ridge_problem(8, 20)
    posterior, wanted = MatrixRidge(problem)(sites), torch.randn(1, 20, dtype=torch.float64)
    slope = torch.full_like(wanted, 0.4)
    variances, centres = matching_sites(posterior, Belief(wanted, slope, slope), kept=0)
    sites.variances[0, 5], sites.centres[0, 5] = variances[0, 5], centres[0, 5]
    assert_close(by_inversion(problem, sites)[0][5], wanted[0, 5])


def test_the_sampled_posterior_approaches_the_exact_one():
    problem, sites = ridge_problem(200, 400)
    exact, solve = MatrixRidge(problem)(sites), SampledRidge(problem)
    sampled = [solve(sites) for _ in range(6)][-1]
    assert_close(sampled.mean, exact.mean, atol=1e-2, rtol=0)
    assert_close(sampled.variances.sum(), exact.variances.sum(), atol=0, rtol=0.2)
    assert_close(sampled.freedom, exact.freedom, atol=0, rtol=0.2)
    assert_close(sampled.cavity.variance.mean(), exact.cavity.variance.mean(), atol=0, rtol=0.2)


def test_conjugate_gradients_solve_the_ridge():
    problem, sites = ridge_problem(8, 20, torch.complex128)
    weights = sites.noise / sites.variances
    z, residual, gradient = solve_ridge(problem.A, problem.b, weights, sites.centres, 0 * sites.centres, 1e-14)
    assert_close(z[0], by_inversion(problem, sites)[0])
    assert_close((residual, gradient), (problem.b - problem.A(z), problem.correlation(z)))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_lasso_is_scikit_learns_at_the_weight_that_its_residual_sets(nonnegative):
    models = pytest.importorskip("sklearn.linear_model")
    problem, _ = ridge_problem(60, 100)
    b = problem.A(torch.rand(1, 100).double() * (torch.arange(100) < 5)) + 0.05 * problem.b
    problem = problem._replace(b=b / b.norm())
    z = _lasso(problem, nonnegative)
    weight = 2 * (float(problem.squared_residual(z)) / 60) ** 0.5
    model = models.Lasso(weight / 60, fit_intercept=False, positive=nonnegative, tol=1e-12)
    assert_close(z[0].numpy(), model.fit(problem.matrix().numpy(), problem.b[0].numpy()).coef_, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("tail", "density"), [(1.0, scipy.stats.laplace(scale=1.0)), (0.0, scipy.stats.norm(0, 2**0.5))]
)
def test_order_1_is_laplaces_prior_and_order_2_a_gaussian(tail, density):
    observed = torch.linspace(-3, 3, 20_001, dtype=torch.float64)[None]  # so many that the slab has no weight
    full = torch.ones_like(observed)
    moments = tilted_moments(2 * full, tail * full[:, :1], full, Cavity(observed, 0.5 * full))
    grid = np.linspace(-20, 20, 8001)
    for i in (0, 7000, 12_000):
        weights = density.pdf(grid) * scipy.stats.norm.pdf(float(observed[0, i]), grid, 0.5**0.5)
        mean = np.average(grid, weights=weights)
        assert float(moments.gain[0, i] * observed[0, i]) == pytest.approx(mean, abs=0.01)
        assert float(moments.variance[0, i]) == pytest.approx(np.average((grid - mean) ** 2, weights=weights), abs=0.01)


@pytest.mark.parametrize("alpha", [0.4, 1.0])
def test_the_order_and_the_noise_are_learned(alpha):
    n = 4096
    x = torch.empty(n).exponential_().pow(1 / alpha - 0.5) * torch.randn(n)
    A = te.operators.SubsampledDCT(n, torch.arange(n).repeat(2))
    result = te.recover(A, A(x) + 0.2 * torch.randn(2 * n))
    assert float(result.alpha) == pytest.approx(alpha, rel=0.15)
    assert float(result.lam) == pytest.approx(0.04, rel=0.1)


def test_neighbours_are_found_in_an_image_and_not_in_its_shuffle():
    image = torch.nn.functional.avg_pool2d(torch.randn(1, 22, 32), 3, stride=1).flatten(1)
    neighbours = Neighbours(torch.cat([image, image[:, torch.randperm(600)]]), torch.ones(2, 600))
    assert neighbours.found[:, 0].tolist() == [True, False]
    strongest = neighbours.places[0, :, 315][neighbours.weights[0, :, 315].topk(4).indices]
    assert sorted((strongest - 315).tolist()) == [-30, -1, 1, 30]


@pytest.mark.parametrize(
    ("change", "sign"),
    [
        (lambda z: z.abs() - 0.05, 1),
        (lambda z: 0.05 - z.abs(), -1),
        (lambda z: z.index_fill(1, torch.tensor([0]), 1e3), 0),
        (lambda z: torch.cat([5 * z[:, :100].abs(), z[:, 100:]], 1), 0),
    ],
)
def test_a_sign_prevails_only_if_the_other_has_no_proof(change, sign):
    z = change(torch.randn(1, 300))
    assert prevailing_sign(z, Cavity(z, torch.full_like(z, 0.01))) == sign


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_tied_sites_give_the_exact_posterior_and_keep_each_mean(dtype):
    A, (size, unit) = torch.randn(8, 20, dtype=dtype), (torch.ones(3, n, dtype=torch.float64) for n in (1, 20))
    problem = Problem(Dense(A), torch.randn(3, 8, dtype=dtype), unit, size, 8, 0 * size, True)
    sites = Sites(torch.rand_like(unit), torch.randn(3, 20, dtype=dtype), torch.rand_like(size))
    cavity = MatrixRidge(problem)(sites).cavity
    shared = with_tied_variances(sites, cavity)
    means = (
        (s.variances * cavity.mean + cavity.variance * s.centres) / (s.variances + cavity.variance)
        for s in (sites, shared)
    )
    torch.testing.assert_close(*means)
    torch.testing.assert_close(MatrixRidge(problem, tied=True)(shared), MatrixRidge(problem)(shared))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_packed_outer_products_give_each_weighted_gram_matrix(dtype):
    A, variances = torch.randn(5, 9, dtype=dtype), torch.rand(7, 9, dtype=torch.float64)
    grams = WeightedGrams(A, len(variances))
    assert grams.packed is not None
    assert_close(grams(variances).tril(), (A @ variances.diag_embed().to(dtype) @ A.mH).tril())
