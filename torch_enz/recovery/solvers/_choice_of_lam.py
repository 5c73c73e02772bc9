"""How `ENZRecovery` chooses λ: it runs at a few values as one batch, and keeps the fit with the shortest description.

The refit undoes the shrinkage and mends small mistakes, so λ need only be right to within a factor of about ten.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength, count_of
from ..core.fits._error import assess
from ..core.fits._estimate import UNTRUSTED
from ._scaled_problem import ScaledProblem
from ._second_opinion import distance_to_rival
from ._sparse_answer import sparse_fits

LAMS = (5e-3 / 16, 5e-3, 5e-3 * 16)  # times ‖b‖² / √m; the middle one suits noise of a few percent
_FIRST_NONZERO = 10.0  # in λ: about the least size of an entry that the entropy keeps
_FAR = 0.75  # a rival at this relative distance makes a fit untrustworthy
_TIE = 1e-3  # lengths this close belong to one fit


def solve_and_choose(
    run: Callable[[ScaledProblem, Tensor], Solution], problem: ScaledProblem, x: Tensor, own_penalty: bool
) -> Solution:
    """The fit, with the λ, the steps and the history of the run that led to it."""
    data = problem._data
    everyone = torch.arange(len(x), device=x.device)
    source = everyone.repeat_interleave(len(LAMS))
    copies = problem._select(source)._with(places=torch.arange(len(source), device=x.device))
    lams = copies.size.new_tensor(LAMS).repeat(len(x))[:, None] / math.sqrt(data.rows)
    runs = run(copies._with(lam=_as_strong(copies, lams) if own_penalty else lams), x[source])

    bound = torch.full_like(lams, attainable(0, problem._inputs.b))
    counts = (runs.z.abs() > _FIRST_NONZERO * lams).sum(1).view(len(x), -1)
    fits = sparse_fits(copies._data, runs.z, counts[:, len(LAMS) // 2].max(), bound, problem.nonnegative)
    lengths = fits.length.nan_to_num(math.inf).view(len(x), -1)
    # Of the runs that lead to the best fit, the one that came closest to it has the most suitable λ.
    misses = energy(runs.z - fits.z).view_as(lengths).masked_fill(lengths > lengths.amin(1, True) + _TIE, math.inf)
    chosen = everyone * len(LAMS) + misses.argmin(1)

    found = runs.select(chosen)
    z = fits.z[chosen]
    noise, error = _judged(
        data, z, None if fits.precisions is None else fits.precisions[:, chosen], bound[chosen], problem.nonnegative
    )
    status = found.status.masked_fill((found.status == Status.CONVERGED) & (error >= UNTRUSTED), Status.UNCERTAIN)
    history = _of_chosen_runs(runs.history, chosen, problem._places)
    return found._replace(z=z, status=status, history=history, noise_std=noise.sqrt(), error=error)


def _judged(
    problem: Problem, z: Tensor, precisions: Tensor | None, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """The noise variance that a fit implies, and the relative error to expect of it."""
    criterion = DescriptionLength(problem, bounded=False)
    squared_residual = problem.squared_residual(z)
    count = count_of(z)
    noise = criterion.variance(squared_residual, count, bound)
    error = assess(problem, z, noise, precisions).estimate.relative_error(problem)
    error = error.where(criterion.identifiable(squared_residual, count, bound), 1)
    # An exact fit with at most m / 2 columns in general position is the only one. Columns that are so alike
    # that they lose half the digits are not in general position.
    unique = criterion.exact(squared_residual, bound) & (2 * count <= problem.rows) & (error < bound.sqrt())
    if len(rows := (~unique & (error < UNTRUSTED)).nonzero()[:, 0]):
        distance = distance_to_rival(problem.select(rows), z[rows], noise[rows], nonnegative)
        error[rows] = torch.where(distance > _FAR, (distance / 2).clamp_max(1), error[rows])  # either may be right
    return noise, error


def _as_strong(problem: ScaledProblem, lams: Tensor) -> Tensor:
    """The λ at which another penalty charges as much as the entropy does for a small entry beside a large one."""
    small = _FIRST_NONZERO * lams
    probes = torch.zeros_like(problem.unit).repeat(2, 1, 1)
    probes[:, :, :1] = 1
    probes[1, :, -1:] += small
    without, beside = (problem._penalty._value_and_slope(x * problem.unit.mean(1, True))[0] for x in probes)
    return lams * UnnormalizedEntropyPenalty().cost(small) / floored(beside - without)


def _of_chosen_runs(tables: tuple[Tensor, ...], chosen: Tensor, places: Tensor) -> tuple[Tensor, ...]:
    """The records of those runs, under their problems' places in the caller's batch."""
    if not tables:
        return ()
    table = torch.cat(tables)
    runs = table[:, 0].long()
    table[:, 0] = places[runs // len(LAMS)]
    return (table[chosen[runs // len(LAMS)] == runs],)
