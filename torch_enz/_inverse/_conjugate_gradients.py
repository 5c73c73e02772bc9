"""Preconditioned conjugate gradients for Mx = r, with M Hermitian and positive definite, for a batch of systems.

Each step lowers xᴴMx − 2·Re(rᴴx) by (the step length) · (the residual's squared norm under the preconditioner).

Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems", 1952.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..measures._magnitudes import inner

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    apply: Map,
    start: Tensor,
    residual: Tensor,
    steps: int,
    period: int,
    *,
    reduction: float = 0.0,
    least_decrease: Map | None = None,
    precondition: Map = torch.clone,
    dot: Callable[[Tensor, Tensor], Tensor] = inner,
) -> tuple[Tensor, Tensor]:
    """The solution and its residual, from a ``start`` whose ``residual`` r − M·start is given.

    A system stops once its squared residual has fallen to ``reduction`` times the first, or once ``period`` steps
    lower its objective by less than ``least_decrease(x)``. There is one host synchronisation in each period.
    """
    x, residual, direction = start.clone(), residual.clone(), precondition(residual)
    size = dot(residual, direction)
    enough = reduction * size
    decrease = torch.zeros_like(size)
    going = size > enough
    for step in range(steps):
        if step and step % period == 0:
            if least_decrease is not None:
                going = going & (decrease > least_decrease(x))
                decrease = torch.zeros_like(size)
            if not going.any():
                break
        curved = apply(direction)
        curvature = dot(direction, curved)
        going = going & (curvature != 0)
        length = (size / curvature).where(going, 0)
        x.addcmul_(length, direction)
        residual.addcmul_(length, curved, value=-1)
        decrease.addcmul_(length, size)
        scaled = precondition(residual)
        last = size
        size = dot(residual, scaled)
        going &= size > enough
        direction = scaled.addcmul_((size / last).where(going, 0), direction)
    return x, residual
