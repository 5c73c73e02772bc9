"""Which rows of A are measurements.

A zero row says nothing of x. A row that repeats another, up to its sign or phase and along with its entry of b, repeats
that entry's noise too. Counted as measurements, either kind makes the noise look like signal.

Rows are compared by their products with a few fixed random vectors, so that any operator can be checked.
"""

import torch
from torch import Tensor

from ...measures._magnitudes import norm
from ...operators._base import seeded_normal
from ..core._inputs import Inputs
from ..core._iteration import attainable

_PROBES = 4  # so many that unlike rows never agree within rounding
_TOO_FEW = 8  # rows, from which no noise level can be learned: their copies then stay, and say that there is none


def measurement_weights(inputs: Inputs, *, keep_norm: bool) -> tuple[Tensor | None, Tensor]:
    """Weights (B, m) that leave those rows out, or None if all count; and the norm of b in the zero rows, (B, 1).

    With ``keep_norm``, the row that stays weighs as much as all its copies, so that ‖Ax − b‖ does not change.
    """
    A, b = inputs.A, inputs.b
    probes = A._for_each_problem(seeded_normal((_PROBES, A.shape[1]), b))
    prints = A(probes).movedim(0, -1).reshape(-1, A.shape[0], _PROBES)
    given = torch.ones_like(b.real) if inputs.weights is None else inputs.weights
    blank = (prints == 0).all(-1).expand_as(given)
    blank = blank & (given * ~blank).any(1, keepdim=True)  # with no row left, the search says that it found nothing
    weights = given * ~blank

    phases = prints[..., 0].sgn().where(prints[..., 0] != 0, 1)
    order = (prints[..., 1] / phases).real.argsort(dim=1, stable=True)  # copies become neighbours
    prints = (prints / phases[..., None]).take_along_dim(order[..., None], 1)
    twins = prints.diff(dim=1).abs().amax(-1) < attainable(0, b) * prints[:, 1:].abs().amax(-1)
    any_twins, all_count = torch.stack([twins.any(), (weights == 1).all()]).tolist()
    if any_twins:
        order = order.expand_as(weights)
        merged = _merged((b / phases).gather(1, order), weights.gather(1, order), twins, keep_norm)
        weights = weights.scatter(1, order, merged)
        all_count = bool((weights == 1).all())
    return None if all_count else weights, norm(b * given * blank)


def _merged(values: Tensor, weights: Tensor, twins: Tensor, keep_norm: bool) -> Tensor:
    """For sorted rows, of which ``twins`` says whether each equals the next."""
    last, counted = weights.shape[1] - 1, weights > 0
    group = torch.nn.functional.pad((~twins).cumsum(1), (1, 0)).expand_as(weights)
    places = torch.arange(last + 1, device=weights.device).expand_as(weights)
    leader = torch.full_like(group, last).scatter_reduce(1, group, places.where(counted, last), "amin").gather(1, group)
    if keep_norm:
        merged = torch.zeros_like(weights).scatter_add(1, leader, weights.square()).sqrt()
    else:
        merged = weights * (places == leader)
    # Where some repeats measure anew, the others agree by chance, as counts and labels do.
    differs = (values - values.gather(1, leader)).abs() > attainable(0, values) * norm(values)
    replicated = (differs & counted).any(1, keepdim=True)
    return torch.where(replicated | (merged.count_nonzero(1)[:, None] <= _TOO_FEW), weights, merged)
