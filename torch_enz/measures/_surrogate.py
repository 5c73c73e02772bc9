"""The unnormalized entropy, as section 5.1 of the paper prints it."""

import math

from torch import Tensor

from .._checks import check_number
from ._magnitudes import Dim, as_dims, as_float, magnitude, squeezed
from ._renyi import check_base, renyi_sums


def unnormalized_entropy(x: Tensor, scale: float | Tensor, dim: Dim = None, *, base: float = 2.0) -> Tensor:
    """H_u(x; C) = Σ (z − z log₂ z) with z = |x| / C. It equals ``entropy(x) + 1`` at C = ‖x‖₁.

    This form falls without limit as z grows. To minimise, use :class:`UnnormalizedEntropyPenalty`.

    Args:
        x: A real or complex tensor of any shape.
        scale: The scale C > 0, in the units of ``x``. A tensor broadcasts against ``x``.
        dim: The axes to sum over. ``None`` sums over all.
        base: The base of the logarithm, in place of 2.

    Returns:
        A tensor in the shape of ``x`` without ``dim``, in float32 or wider.

    Raises:
        ValueError: If ``scale`` is not positive, or ``base`` is not above 1.

    Example:
        >>> te.unnormalized_entropy(torch.ones(4), scale=4.0)
        tensor(3.)
    """
    if not isinstance(scale, Tensor):
        scale = check_number("scale", scale, positive=True)
    dims = as_dims(dim)
    (mass, moment), _ = renyi_sums(magnitude(as_float(x)) / scale, 1.0, dims)
    return squeezed(mass - moment / math.log(check_base(base)), dims)
