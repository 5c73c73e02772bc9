"""The trace of a matrix M that is known by its products alone: for a probe p of random signs, E[pᴴMp] = tr M.

Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian smoothing splines", 1989.
"""

from torch import Tensor

from ..measures._magnitudes import inner
from ..operators._base import seeded_normal


def random_signs(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    """Probes with the covariance of white noise, and less scatter. Complex ones have random phases."""
    return seeded_normal(shape, like, seed).sgn()


def trace_estimate(probes: Tensor, products: Tensor) -> Tensor:
    """The mean of pᴴMp over the first axis, which holds the probes p and their ``products`` Mp."""
    return inner(probes, products).mean(0)
