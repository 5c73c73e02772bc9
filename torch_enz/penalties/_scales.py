"""Rules that take a penalty's scale C from its input. None carries a gradient, and none gives 0."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..measures._evaluation import Vector, beside, largest
from ..measures._magnitudes import floored, magnitude, total, weighted_total


def _l1_norm(vector: Vector) -> Tensor:
    return floored(vector.reduce(lambda x: total(magnitude(x, vector.eps, vector.space(x)), vector.dims), "sum"))


def _l2_norm(vector: Vector) -> Tensor:
    """Raw squares may overflow or vanish. On a CPU those of float32 go into float64; others are scaled first."""
    first = next(iter(vector.chunks[0]))
    widen = first.dtype == torch.float32 and first.is_cpu and not vector.eps
    unit = 1.0 if widen else largest(vector)

    def squares(x: Tensor) -> Tensor:
        if widen:
            space = vector.space(x, torch.float64)
            z = x.double() if space is None else space.copy_(x)
        else:
            z = magnitude(x, vector.eps, vector.space(x)) / beside(unit, x)
        return weighted_total(z, z, vector.dims)

    norm = vector.reduce(squares, "sum").sqrt_()
    return floored(norm.float() if widen else norm * unit)


RULES: dict[str, Callable[[Vector], Tensor]] = {"l2": _l2_norm, "l1": _l1_norm, "max": largest}
_ORDERS = {"l2": 2, "l1": 1, "max": math.inf}


def differentiable_rule(name: str, rows: Tensor) -> Tensor:
    """The rule along the last axis, for those who differentiate a gradient, which does depend on C."""
    return floored(torch.linalg.vector_norm(rows, _ORDERS[name], -1, keepdim=True))
