"""Which rows of A are measurements.

A zero row says nothing of x. A row that repeats another, up to its sign or phase and along with its entry of b, repeats
that entry's noise too. Counted as measurements, either kind makes the noise look like signal.

Rows are compared by their products with a few fixed random vectors, so that any operator can be checked.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import norm
from ...operators._base import for_each_problem, seeded_normal
from ._inputs import Inputs
from ._iteration import attainable

_PROBES = 4  # so many that unlike rows never agree within rounding
_DISCRETE = 0.1  # the fraction of ties among the rows that stay, from which b takes few values
_TOO_FEW = 8  # rows, from which no noise level can be learned: their copies then stay, and say that there is none


def measurement_weights(inputs: Inputs, *, keep_norm: bool) -> tuple[Tensor | None, Tensor]:
    """Weights (B, m) that leave those rows out, or None if all count; and the norm of b in the zero rows, (B, 1).

    With ``keep_norm``, the row that stays weighs as much as all its copies, so that ‖Ax − b‖ does not change.
    """
    A = inputs.A
    b = inputs.b
    probes = for_each_problem(A, seeded_normal((_PROBES, A.shape[1]), b))
    sketches = A(probes).movedim(0, -1).reshape(-1, A.shape[0], _PROBES)
    given = torch.ones_like(b.real) if inputs.weights is None else inputs.weights
    blank = (sketches == 0).all(-1).expand_as(given)
    blank = blank & (given * ~blank).any(1, keepdim=True)  # with no row left, the search says that it found nothing
    weights = given * ~blank

    phases = sketches[..., 0].sgn().where(sketches[..., 0] != 0, 1)
    order = (sketches[..., 1] / phases).real.argsort(dim=1, stable=True)  # copies become neighbours
    sketches = (sketches / phases[..., None]).take_along_dim(order[..., None], 1)
    parallel = sketches.diff(dim=1).abs().amax(-1) < attainable(0, b) * sketches[:, 1:].abs().amax(-1)
    any_parallel, all_count = torch.stack([parallel.any(), (weights == 1).all()]).tolist()
    if any_parallel:
        kinds = torch.nn.functional.pad((~parallel).cumsum(1), (1, 0))
        weights = _merged(b / phases, weights, kinds.scatter(1, order, kinds).expand_as(weights), keep_norm)
        all_count = bool((weights == 1).all())
    return None if all_count else weights, norm(b * given * blank)


def _merged(values: Tensor, weights: Tensor, kinds: Tensor, keep_norm: bool) -> Tensor:
    """Keep one of the rows that are of one kind and have one value."""
    values = values.masked_fill(weights == 0, 0)
    kinds = kinds.masked_fill(weights == 0, -1)
    tolerance = attainable(0, values) * values.abs().amax(1, keepdim=True)
    order = values.real.argsort(dim=1, stable=True)
    order = order.gather(1, kinds.gather(1, order).argsort(dim=1, stable=True))
    values, kinds, ordered = (part.gather(1, order) for part in (values, kinds, weights))
    repeats = (kinds.diff(dim=1) == 0) & (kinds[:, 1:] >= 0)
    agrees = values.diff(dim=1).abs() <= tolerance
    first = torch.nn.functional.pad(~(repeats & agrees), (1, 0), value=True)
    merged = ordered * first
    if keep_norm:
        leader = (torch.arange(first.shape[1], device=first.device) * first).cummax(1).values
        merged = torch.zeros_like(ordered).scatter_add(1, leader, ordered.square()).sqrt()
    # Where b takes few values, as counts and labels do, and some repeats measure anew, the others agree by chance.
    left = merged.count_nonzero(1)[:, None]
    ties = (values.abs().masked_fill(merged == 0, torch.nan).sort(dim=1).values.diff(dim=1) == 0).sum(1, keepdim=True)
    by_chance = (repeats & ~agrees).any(1, keepdim=True) & (ties > _DISCRETE * left)
    return torch.where(by_chance | (left <= _TOO_FEW), weights, merged.scatter(1, order, merged))
