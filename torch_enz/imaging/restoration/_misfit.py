"""When a restored image is not to be trusted."""

import warnings

import torch
from torch import Tensor

from ..._inverse._warning import RecoveryWarning
from ._problem import Problem

_LARGE = 1.2  # a residual is too large if it exceeds this times a given σ
_NEGLIGIBLE = 0.02  # a residual below this fraction of the image's contrast draws no warning
_UNEXPLAINED = 0.9  # no image explains y if this fraction of its spread is left
_CORRELATED = 0.5  # a residual is not white if neighbouring measurements correlate by more
_PEAKED = 20.0  # nor if its kurtosis is higher
_SEAM = 6.0  # opposite edges do not meet if y steps across them this many times more than A allows

_WRAPS = (
    "A wraps around the edges of the image, but the opposite edges of y are not blurred into each other. "
    'If A is a Convolution, drop boundary="periodic"'
)
_NOT_FINITE = "the result is not finite. Check that A returns finite values, also for large inputs"
_UNEXPLAINED_CAUSE = "no image explains y. Check A and the image's shape, and that y holds more than noise"
_NOT_WHITE = (
    "the residual y − Ax is not white noise of one level, which restore works best with. "
    "Check A and its boundary, and mask any outliers in y. If the noise itself is to blame, try a larger sigma"
)


def warn_of_misfit(problem: Problem, x: Tensor, sigma: Tensor, sigma_unknown: bool) -> None:
    misfit = problem.misfit(x)
    chance = 3 / problem.active.sum(-1, keepdim=True).sqrt()
    if sigma_unknown:
        unit = problem.residual(x) * problem.active / misfit
        correlation = problem.mean(unit * unit.roll(1, -1))
        kurtosis = problem.mean(unit**4)
        causes = {
            _UNEXPLAINED_CAUSE: misfit > _UNEXPLAINED * problem.mean(problem.y.square()).sqrt(),
            _NOT_WHITE: (correlation > _CORRELATED + chance) | (kurtosis > _PEAKED),
        }
    else:
        ratio = misfit / sigma
        cause = f"the residual y − Ax is {float(ratio.nan_to_num(0).max()):.2g} times sigma"
        causes = {f"{cause}. Raise sigma or leave it out, and check A": ratio > _LARGE + chance}
    causes = {cause: found & (misfit > _NEGLIGIBLE) for cause, found in causes.items()}
    causes = {_WRAPS: _has_a_seam(problem), **causes, _NOT_FINITE: ~misfit.isfinite()}
    flags = torch.cat(list(causes.values()), 1).cpu()
    if flags.any():
        which = "" if len(flags) == 1 else f" for images {flags.any(1).nonzero()[:, 0].tolist()}"
        cause = next(cause for cause, found in zip(causes, flags.any(0)) if found)
        warnings.warn(f"the result of restore may be wrong{which}: {cause}", RecoveryWarning, 3)


def _has_a_seam(problem: Problem) -> Tensor:
    """Whether A is a periodic blur, and y's opposite edges are not blurred into each other. Ringing would fit that."""
    shape = problem.guess.shape
    step = problem.data_step
    if (
        not (step.exact and step.in_fourier)
        or problem.y.numel() != shape.numel()
        or problem.measurements.channels_last
        or min(shape[2:]) < 4
    ):
        return torch.zeros_like(problem.gain, dtype=torch.bool)

    def sharpness(rows: Tensor) -> Tensor:
        """The squared step across the seam, over those beside it."""
        ends = (rows.view(shape).roll(2, axis).narrow(axis, 0, 4).diff(dim=axis).movedim(axis, 1) for axis in (2, 3))
        before, across, after = torch.cat([end.flatten(2) for end in ends], 2).square().sum(2, keepdim=True).unbind(1)
        return 2 * across / (before + after)

    down, across = (torch.arange(n, dtype=torch.float32, device=problem.y.device) for n in shape[2:])
    of_a_ramp = sharpness(problem.forward((down[:, None] + across).expand(shape)))
    return sharpness(problem.y) > _SEAM * of_a_ramp.clamp_min(1)
