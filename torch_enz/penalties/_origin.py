"""A layer notes its input on its output, since that is where ``TargetPenalty`` can read the task's gradient."""

from typing import NamedTuple

from torch import Tensor

from ..measures._magnitudes import Dims


class Vectors(NamedTuple):
    """A tensor, the axes that form one vector, and the mask that says which vectors count."""

    x: Tensor
    dims: Dims
    mask: Tensor | None


def with_origin(output: Tensor, origin: Vectors) -> Tensor:
    if output.requires_grad:
        output._origin = tuple(origin)  # type: ignore[attr-defined]  # torch.load accepts a plain tuple
    return output


def origin_of(output: Tensor) -> Vectors | None:
    origin = getattr(output, "_origin", None)
    return None if origin is None else Vectors(*origin)
