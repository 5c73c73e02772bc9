"""Which way the Gaussian posterior is computed."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core._chunks import chunks
from ...core._iteration import take
from ...core._problem import Problem
from ._exact import Cavity, Posterior, Sites, exact_posterior
from ._sampled import SampledPosterior


def posterior_solver(problem: Problem) -> Callable[[Problem, Sites], Posterior]:
    """Exact where A can be factorised, and otherwise from products with A."""
    return _exact_in_chunks if problem.factored else SampledPosterior(problem)


def _exact_in_chunks(problem: Problem, sites: Sites) -> Posterior:
    """Each right-hand side needs a copy of A, and those that share a support come all at once."""
    parts = chunks(torch.arange(len(problem.b), device=problem.b.device), problem.A.shape[0] * problem.A.shape[1])
    if len(parts) == 1:
        return exact_posterior(problem, sites)
    found = (exact_posterior(problem.select(rows), take(sites, rows, len(problem.b))) for rows in parts)
    tensors: list[list[Tensor]] = [[one.mean, *one.cavity, one.determined, one.misfit, one.freedom] for one in found]
    mean, centre, variance, determined, misfit, freedom = map(torch.cat, zip(*tensors))
    return Posterior(mean, Cavity(centre, variance), determined, misfit, freedom)
