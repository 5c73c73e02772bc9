"""The test problems of the paper's section 6.1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils._checks import check_count, check_number
from ..measures._magnitudes import floored, norm
from ..operators._matrices import Dense


class SparseProblem(NamedTuple):
    A: Tensor
    b: Tensor
    x: Tensor


def make_problem(
    m: int = 64,
    n: int = 512,
    k: int = 16,
    *,
    noise: float = 0.02,
    correlation: float = 0.1,
    dynamic_range: float | None = 3.0,
    batch: int | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> SparseProblem:
    """Draw one of the paper's test problems, b = Ax + e with a sparse x.

    Args:
        m: The number of measurements, which are the rows of A.
        n: The number of unknowns, which are the columns of A.
        k: The number of nonzeros in x.
        noise: The paper's η, which is ‖e‖ / ‖Ax‖.
        correlation: The correlation r between columns, in [0, 1]. The rows of A are N(0, (1 − r)·I + r).
        dynamic_range: The decades between the smallest and the largest nonzero. The nonzeros are N(0, 1), with their
            log₁₀ magnitudes mapped affinely onto [0, dynamic_range]. 0 gives ±1, and ``None`` leaves them Gaussian.
        batch: The number B of problems, which become a first axis. By default there is one, and no such axis.
        seed: The seed, which gives the same draw on every device. The global random state is not used.
        dtype: The dtype of the results.
        device: The device of the results.

    Returns:
        A named tuple of the tensors ``A``, ``b`` and ``x``, of shapes (m, n), (m,) and (n,).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> A, b, x = te.analysis.make_problem(k=8)
        >>> tuple(A.shape), int(x.count_nonzero()), round(float(x.abs().max()))
        ((64, 512), 8, 1000)
    """
    m = check_count("m", m)
    n = check_count("n", n)
    k = check_count("k", k, most=n)
    count = 1 if batch is None else check_count("batch", batch)
    noise = check_number("noise", noise)
    correlation = check_number("correlation", correlation, at_most=1)
    generator = torch.Generator("cpu").manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator, dtype=torch.float64, device="cpu")

    A = math.sqrt(1 - correlation) * normal(m, n) + math.sqrt(correlation) * normal(m, 1)
    values = normal(k)
    if dynamic_range is not None:
        logs = values.abs().log()
        logs = logs - logs.amin(1, keepdim=True)
        decades = check_number("dynamic_range", dynamic_range) * logs / floored(logs.amax(1, keepdim=True))
        values = values.sign() * 10**decades
    x = A.new_zeros(count, n).scatter_(1, normal(n).topk(k, sorted=True).indices, values)
    clean, error = Dense(A)(x), normal(m)
    b = clean + error * (noise * norm(clean) / norm(error))
    return SparseProblem(*((t[0] if batch is None else t).to(device, dtype) for t in (A, b, x)))
