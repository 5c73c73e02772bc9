"""Rules that take a penalty's scale C from its input. None carries a gradient, and none gives 0."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..measures._magnitudes import floored, magnitude, peak, total, weighted_total
from ._evaluation import Vector


def largest(vector: Vector) -> Tensor:
    return floored(vector.reduce(lambda x: peak(magnitude(x, vector.eps, vector.space(x)), vector.dims), "max"))


def _l1_norm(vector: Vector) -> Tensor:
    return floored(vector.reduce(lambda x: total(magnitude(x, vector.eps, vector.space(x)), vector.dims), "sum"))


def _l2_norm(vector: Vector) -> Tensor:
    """Raw squares may overflow or vanish. Those of float32 fit float64; others are scaled first."""
    first = vector.chunks[0][0]
    widen = first.dtype == torch.float32 and not first.is_mps and not vector.eps
    unit = 1.0 if widen else largest(vector)

    def squares(x: Tensor) -> Tensor:
        if widen:
            space = vector.space(x, torch.float64)
            z = x.double() if space is None else space.copy_(x)
        else:
            z = magnitude(x, vector.eps, vector.space(x)) / unit
        return weighted_total(z, z, vector.dims)

    norm = vector.reduce(squares, "sum").sqrt_()
    return floored(norm.float() if widen else norm * unit)


RULES: dict[str, Callable[[Vector], Tensor]] = {"l2": _l2_norm, "l1": _l1_norm, "max": largest}
