"""One `torch.optim.LBFGS` for a batch of independent problems.

The optimizer has one step length and one history for all its parameters. Both suit every problem if each is posed so
that its Hessian is near the identity and its first gradient has the same norm. Each problem keeps the best point that
it has seen, so its objective never rises, whatever the others do.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...measures._magnitudes import energy, floored
from ...operators._base import Operator

_HISTORY = 3  # each iteration makes about twice this many host synchronisations
_RESOLVED = 1e3  # rounding errors of the objective: a smaller decrease would only mislead the line search

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


def minimise(
    objective: Objective, start: Tensor, P: Operator, steps: int, tolerance: Tensor, line_search: bool = True
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Minimise ``objective(start + Pu)``, which gives values (B, 1) and gradients (B, n).

    It stops once every problem's gradient in u is below its ``tolerance`` (B, 1). It returns the best points, their
    values, the steps that the Hessian (PPᴴ)⁻¹ would have taken from the start, and the number of iterations.
    Without ``line_search``, which makes many host synchronisations, that Hessian must be a good one.
    """
    first, gradient = objective(start)
    gradient = P.adjoint(gradient)
    rounding = _RESOLVED * torch.finfo(first.dtype).eps * first.abs()
    size = floored(energy(gradient).maximum(rounding)).sqrt()
    # torch shortens its first step by the gradient's ℓ1 norm. In these units that is 1, and the step is Newton's.
    total = (gradient.abs() / size).nan_to_num(0, 0, 0).sum().clamp_min(1) * (2 if start.is_complex() else 1)
    unit, u = size * total, torch.zeros_like(start)
    best, lowest, evaluations = start, first, 0

    @torch.no_grad()
    def closure() -> Tensor:
        nonlocal best, lowest, evaluations
        value, slope, evaluations = first, gradient, evaluations + 1
        if evaluations > 1:
            z = start + P(u * unit)
            value, slope = objective(z)
            slope = P.adjoint(slope)
            best, lowest = torch.where(value < lowest, z, best), torch.fmin(value, lowest)
        # A problem that has gone NaN or infinite adds nothing, since torch would spread that to the others.
        u.grad = (slope / unit).nan_to_num_(0, 0, 0).contiguous()
        return ((value - first) / unit / unit).nan_to_num_(0, 0, 0).sum()

    least_gradient, least_change = torch.stack([(tolerance / unit).nan_to_num(1).min(), total**-2]).tolist()
    optimizer = torch.optim.LBFGS(
        [u],
        max_iter=steps,
        max_eval=2 * steps + 1,
        tolerance_grad=least_gradient,
        tolerance_change=least_change * torch.finfo(first.dtype).eps,
        history_size=_HISTORY,
        line_search_fn="strong_wolfe" if line_search else None,
    )
    optimizer.step(closure)
    return best, lowest, P(gradient), optimizer.state[u]["n_iter"]
