"""A regression is judged by its predictions, and chooses between a sparse fit and an average of ridges.

The sparse fit keeps its exact zeros where the ridges agree with it, or where it predicts decisively better. With groups
it also does where the posterior, which knows them, has already chosen it.
"""

import math

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored, norm
from ....operators._matrices import Dense
from ...core._inputs import Inputs
from ...core._iteration import attainable
from ...core._result import Solution, Status
from .._engines import cheap, either, plan
from .._measured import solve_measured
from .._search import GAUSSIAN, Search
from .._structure import Structure
from ._folds import FOLDS, split
from ._reweighted_ridges import reweighted_ridges

_LARGEST_SIDE = 2000  # of the matrices to diagonalise, which then take about half a minute in all
_AGREEMENT = 0.1  # the distance between the two, over the norm of the sparse fit
_DECISIVE = 2.0  # a ratio of prediction errors; it is squared for an ambiguous fit, whose own estimate is hopeful


def regress(inputs: Inputs, structure: Structure, search: Search, allowed: Tensor | None) -> Solution:
    """For standardised columns. The ridges know no constraints, so those get the methods of `recover`."""
    (m, n), batch = inputs.A.shape, len(inputs.b)
    weights = torch.ones_like(inputs.b) if inputs.weights is None else inputs.weights
    free = inputs.b.new_zeros(n, dtype=torch.bool)
    if structure.unpenalized is not None:
        free[structure.unpenalized] = True
    spare = int(weights.count_nonzero(1).min() - free.sum())
    suitable = isinstance(inputs.A, Dense) and min(m, n) <= _LARGEST_SIDE and spare >= 2 * FOLDS and not free.all()
    method = plan(search, structure, "auto", inputs.A, batch)
    constrained = search.bounded or search.nonnegative or search.only_sparse
    if constrained or not suitable or (structure.joint and not (weights == weights[:1]).all()):
        return solve_measured(inputs, structure, method, allowed)[0]

    if structure.labels is None:
        method = either(search.first_fit, cheap(m, n, 1))
    found = solve_measured(inputs, structure, method, None)[0]
    assert found.alpha is not None and found.prediction_std is not None
    matrix = inputs.A.form_matrix(inputs.b)
    labels = torch.arange(int((~free).sum()), device=free.device) if structure.labels is None else structure.labels
    inexact = (found.prediction_std > attainable(0, matrix) * norm(inputs.b)).nonzero()[:, :1]
    for targets in inexact.T if structure.joint and len(inexact) else inexact:
        rows = weights[targets[0]].nonzero()[:, 0]
        roots = weights[targets[0], rows]
        A, sparse = matrix[rows] * roots[:, None], found.select(targets)
        x, error = _shrunk(A, inputs.b[targets][:, rows] * roots, free, labels)
        if not _stands(A, sparse, x, error, free, grouped=structure.labels is not None):
            found.z[targets], found.prediction_std[targets], found.alpha[targets] = x, error, GAUSSIAN
    return found


def _stands(A: Tensor, sparse: Solution, x: Tensor, error: Tensor, free: Tensor, *, grouped: bool) -> bool:
    """Whether the ``sparse`` findings stand against the ridges' x and their held-out ``error``."""
    assert sparse.alpha is not None and sparse.prediction_std is not None
    clear = bool(((sparse.status == Status.CONVERGED) & (sparse.alpha == 0)).all())
    better = (error / floored(sparse.prediction_std)).square().mean() > (_DECISIVE if clear else _DECISIVE**2)
    # Noise gives a fit one σ² for each coefficient, and 2·log n more for a feature that is picked by chance.
    by_chance = sparse.z.count_nonzero(1)[:, None] + 2 * math.log(len(free))
    alike = norm((x - sparse.z)[:, ~free]) < _AGREEMENT * norm(sparse.z[:, ~free])
    alike &= energy((x - sparse.z) @ A.T / floored(sparse.prediction_std)) < by_chance
    return bool(better or alike.all()) or (clear and grouped)


def _shrunk(matrix: Tensor, b: Tensor, free: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """x (B, n), and the standard deviation of its held-out residuals (B, 1)."""
    size, x = norm(b), b.new_zeros(len(b), len(free))
    folds = split(matrix[:, free], matrix[:, ~free], b / size)
    x[:, ~free], error = reweighted_ridges(folds, labels)
    x[:, free] = folds.whole.unpenalized(x[:, ~free])
    return x * size, error.sqrt() * size
