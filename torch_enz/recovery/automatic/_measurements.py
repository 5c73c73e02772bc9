"""Which rows of A are measurements.

A zero row says nothing of x. A row that repeats another, or a multiple of it, along with its entry of b, repeats that
entry's noise too. Counted as measurements, either kind makes the noise look like signal.

Rows are compared by their products with a few fixed random vectors, so that any operator can be checked.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import floored, norm
from ...operators._base import seeded_normal
from ..core._inputs import Inputs
from ..core._iteration import attainable

_PROBES = 4


def measurement_weights(inputs: Inputs, *, keep_norm: bool) -> tuple[Tensor | None, Tensor]:
    """Weights (B, m) that leave those rows out, or None if all count; and the norm of b in the zero rows, (B, 1).

    With ``keep_norm``, the row that stays weighs as much as all its copies, so that ‖Ax − b‖ does not change.
    """
    A, b = inputs.A, inputs.b
    probes = A._for_each_problem(seeded_normal((_PROBES, A.shape[1]), b))
    prints = A(probes).movedim(0, -1).reshape(-1, A.shape[0], _PROBES)
    given = torch.ones_like(b.real) if inputs.weights is None else inputs.weights
    sizes = norm(prints)
    blank = (sizes[..., 0] == 0).expand_as(given)
    blank = blank & (given * ~blank).any(1, keepdim=True)  # with no row left, the search says that it found nothing
    weights = given * ~blank

    # Multiples of a row have one direction, and meet when the directions are sorted.
    scales = floored(sizes) * prints[..., :1].sgn().where(prints[..., :1] != 0, 1)
    directions = prints / scales
    order = directions[..., 1].real.argsort(dim=1, stable=True)
    directions, tolerance = directions.take_along_dim(order[..., None], 1), attainable(0, b)
    twins = directions.diff(dim=1).abs().amax(-1) < tolerance
    any_twins, all_count = torch.stack([twins.any(), (weights == 1).all()]).tolist()
    if any_twins:
        order = order.expand_as(weights)
        values, size, counted = (
            part.expand_as(b).gather(1, order) for part in (b / scales[..., 0], sizes[..., 0], weights)
        )
        weights = weights.scatter(1, order, _merged(values, size, counted, twins, tolerance, keep_norm))
    return None if all_count and (not any_twins or (weights == 1).all()) else weights, norm(b * given * blank)


def _merged(values: Tensor, sizes: Tensor, weights: Tensor, twins: Tensor, tolerance: float, keep_norm: bool) -> Tensor:
    """For sorted rows, of which ``twins`` says whether each has the direction of the next."""
    m = weights.shape[1]
    group = torch.nn.functional.pad((~twins).cumsum(1), (1, 0)).expand_as(weights)
    places = torch.arange(m, device=weights.device).expand_as(weights)
    leader = (
        torch.full_like(group, m - 1)
        .scatter_reduce(1, group, places.where(weights > 0, m - 1), "amin")
        .gather(1, group)
    )
    differs = (values - values.gather(1, leader)).abs() > 10 * tolerance * values.abs()
    # Where some repeats measure anew, the others agree by chance, as counts and labels do.
    replicated = (differs & (weights > 0)).any(1, keepdim=True)
    merged = weights * (places == leader)
    if keep_norm:
        share = (weights * sizes / floored(sizes.gather(1, leader))).square()
        merged = torch.zeros_like(weights).scatter_add(1, leader, share.where(weights > 0, 0)).sqrt()
    return torch.where(replicated, weights, merged)
