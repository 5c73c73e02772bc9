"""How `ENZRecovery` chooses λ: it runs at a few values as one batch, and keeps the fit with the shortest description.

The refit undoes the shrinkage and mends small mistakes, so λ need only be right to within a factor of about ten.

On a matrix, an iterate ranks the columns, the best nested fit on them is kept, and stepwise regression polishes it. Of
an operator, only the likeliest columns are formed for that. Where even those are too many, the support is that of the
entries which stand above the universal threshold σ·√(2 ln n), and the fit is iterative.

The standard errors of a fit z assume that x is about as sparse as the fit. Under a wide kernel, or with few angles, one
large entry may stand for several small ones, and nothing in the fit shows it. An elastic net prefers the small ones:

    v = argmin ½‖A(v − z)‖² + t·(‖v‖₁ + ρ‖v‖² / (2s)),    t = 2σ,    s = ‖z‖² / ‖z‖₁

So go from z towards v, rescaled, while the misfit rises by no more than chance allows, and see how far that is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._numerics import table_like, widest
from ...measures._magnitudes import energy, floored, inner
from ...operators._matrices import Dense
from ...penalties._unnormalized import UnnormalizedEntropyPenalty
from ..core._chunks import chunks
from ..core._iteration import attainable
from ..core._problem import Problem
from ..core._proximal import descend, start_descent
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength, count_of
from ..core.fits._error import UNTRUSTED, assess, exact_precisions
from ..core.fits._nested_fits import best_fit
from ..core.fits._refit import Refit
from ..core.fits._stepwise import Stepwise
from ._scaled_problem import ScaledProblem

LAMS = (5e-3 / 16, 5e-3, 5e-3 * 16)  # times ‖b‖² / √m; the middle one suits noise of a few percent
_FIRST_NONZERO = 10.0  # in λ: about the least size of an entry that the entropy keeps
_FAR = 0.75  # a rival at this relative distance makes a fit untrustworthy
_TIE = 1e-3  # lengths this close belong to one fit
_SPARE = 64  # columns of an operator that are formed, beyond twice the expected support
_MOST_COLUMNS = 1024
_MOST_ENTRIES = 2**23  # in the columns of one problem
_ROUNDS = 3  # with little noise, each finds entries that are smaller than the last one did
_LEVEL = 2.0  # t, in σ
_RIDGE = 0.25  # ρ; with more, v is no longer sparse, and any wide A admits it
_CHANCE = 4.0  # noise variances for each nonzero
_LEAST_NOISE = 1e-3  # of ‖b‖: on coherent columns, a wrong support can fit clean data to many digits
_STEPS = 100


def solve_and_choose(
    run: Callable[[ScaledProblem, Tensor], Solution], problem: ScaledProblem, x: Tensor, own_penalty: bool
) -> Solution:
    """The fit, with the λ, the steps and the history of the run that led to it."""
    data = problem._data
    everyone = torch.arange(len(x), device=x.device)
    source = everyone.repeat_interleave(len(LAMS))
    copies = problem._select(source)._with(places=torch.arange(len(source), device=x.device))
    lams = table_like(LAMS, copies.size).repeat(len(x))[:, None] / math.sqrt(data.rows)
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


class Fits(NamedTuple):
    z: Tensor
    length: Tensor  # of the description, (B, 1)
    precisions: Tensor | None  # (2, B, n), as `assess` takes them, where they are a by-product


def sparse_fits(problem: Problem, estimate: Tensor, count: Tensor, bound: Tensor, nonnegative: bool) -> Fits:
    """``count`` is about the most nonzeros to expect, and ``bound`` (B, 1) the residual that rounding leaves."""
    criterion = DescriptionLength(problem, bounded=False)
    precisions = None
    m, n = problem.A.shape
    if problem.factored:
        z = _on_a_matrix(problem, estimate, criterion, bound, nonnegative)
    elif (width := min(2 * int(count) + _SPARE, n)) <= min(_MOST_COLUMNS, _MOST_ENTRIES // m):
        z, precisions = _on_likely_columns(problem, estimate, width, criterion, bound, nonnegative)
    else:
        z = _above_the_noise(problem, estimate, criterion, bound, nonnegative)
    return Fits(z, criterion.length_of(z, problem.squared_residual(z), bound), precisions)


def _on_a_matrix(
    problem: Problem, estimate: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    z = best_fit(problem, estimate, criterion, bound, nonnegative)
    return Stepwise(criterion, nonnegative).improve(problem, z, bound)


def _on_likely_columns(
    problem: Problem, estimate: Tensor, width: int, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    z = torch.zeros_like(estimate)
    precisions = torch.zeros_like(problem.unit).repeat(2, 1, 1)
    wide = widest(z.device)
    # Under a kernel the neighbours of a spike correlate with the residual almost as much as it does.
    likely = (estimate + problem.correlation(estimate)).abs().topk(width).indices
    for rows in chunks(torch.arange(len(z), device=z.device), width * problem.A.shape[0]):
        part = problem.select(rows)
        index = likely[rows]
        columns = [
            part.A(z.new_zeros(len(places), len(rows), z.shape[1]).scatter_(2, places[..., None], 1))
            for places in (index.T[some] for some in chunks(torch.arange(width, device=z.device), z[rows].numel()))
        ]
        matrix = Dense(torch.cat(columns).movedim(0, -1))
        narrow = part._replace(A=matrix, unit=part.unit.gather(1, index)).to(wide).compressed()
        start = estimate[rows].gather(1, index).to(narrow.b.dtype)
        fit = _on_a_matrix(narrow, start, criterion, bound[rows].to(wide), nonnegative)
        z[rows[:, None], index] = fit.to(z.dtype)
        precisions[:, rows[:, None], index] = exact_precisions(narrow, fit).to(precisions.dtype)
    return z, precisions


def _above_the_noise(
    problem: Problem, estimate: Tensor, criterion: DescriptionLength, bound: Tensor, nonnegative: bool
) -> Tensor:
    z = estimate
    count = torch.zeros_like(bound)
    for _ in range(_ROUNDS):
        noise = criterion.variance(problem.squared_residual(z), count, bound)
        values = z + problem.correlation(z)
        support = (values if nonnegative else values.abs()) > (2 * math.log(z.shape[1]) * noise).sqrt()
        z = Refit(nonnegative).on_support(problem, z * support, support).z
        count = count_of(z)
    return z


def distance_to_rival(problem: Problem, z: Tensor, noise: Tensor, nonnegative: bool) -> Tensor:
    """The relative error (B, 1) that z would have if that rival were the true x. ``noise`` is σ²."""
    noise = noise.clamp_min(_LEAST_NOISE**2)
    clean = problem._replace(b=problem.A(z))
    threshold = _LEVEL * noise.sqrt()
    ridge = _RIDGE * threshold * z.abs().sum(1, keepdim=True) / floored(energy(z))
    # Entries that cancel each other would take long to shrink, so the start is no larger than b.
    descent = start_descent(clean, z / energy(z).sqrt().clamp_min(1))
    for _ in range(_STEPS):
        descent = descend(clean, descent, threshold, momentum=True, nonnegative=nonnegative, ridge=ridge)
    gain = inner(descent.fit, clean.b) / floored(energy(descent.fit))  # undoes the shrinkage
    rise = floored(energy(gain * descent.fit - clean.b))
    move = (gain * descent.z - z) * (_CHANCE * count_of(z) * noise / rise).sqrt().clamp_max(1)
    return torch.sqrt(problem.squared_norm(move) / floored(problem.squared_norm(z + move)))
