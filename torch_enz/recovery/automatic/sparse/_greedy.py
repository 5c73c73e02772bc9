"""Forward selection: order the columns by adding, each time, the one that lowers the least-squares residual most.

With the residual r and the projection Π off the chosen columns, column aⱼ would explain |aⱼᴴr|² / ‖Πaⱼ‖². A step takes
one product with Aᴴ, so a batch that shares its matrix is solved by matrix products.

Chen, Billings and Luo, "Orthogonal least squares methods and their application to non-linear system
identification", 1989.
"""

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored
from ...core._iteration import attainable
from ...core._problem import Problem


def forward_selection(problem: Problem, count: int, nonnegative: bool) -> Tensor:
    """The first ``count`` columns for each problem, (B, count)."""
    b, least = problem.b, attainable(0, problem.b)
    columns, everyone = problem.matrix().mT.expand(len(b), -1, -1), torch.arange(len(b), device=b.device)
    basis, order = b.new_zeros(len(b), count, b.shape[1]), everyone.new_zeros(len(b), count)
    correlations, lengths = problem.A.adjoint(b), torch.ones_like(problem.unit)
    for step in range(count):
        gains = (correlations.clamp_min(0) if nonnegative else correlations.abs()).square_()
        # A chosen column has the length −1, and so a gain below that of every other.
        order[:, step] = chosen = (
            gains.add_(least**2).div_(lengths.abs().add_(least).copysign_(lengths + 0.5)).argmax(1)
        )
        column, earlier = columns[everyone, chosen], basis[:, :step]
        column = column - ((column[:, None] @ earlier.mH) @ earlier)[:, 0]
        basis[:, step] = direction = column * floored(energy(column)).clamp_min_(least).rsqrt_()
        overlaps = problem.A.adjoint(direction)
        correlations.addcmul_(overlaps, (direction.conj() * b).sum(1, keepdim=True), value=-1)
        lengths.sub_(overlaps.abs().square_()).scatter_(1, chosen[:, None], -1)
    return order
