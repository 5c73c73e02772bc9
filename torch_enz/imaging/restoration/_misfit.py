"""When a restored image is not to be trusted."""

import warnings

import torch
from torch import Tensor

from ..._inverse._warning import RecoveryWarning
from ._problem import Problem

# When a residual is too large for a given σ, or too unlike white noise for a σ that was found:
_LARGE, _NEGLIGIBLE = 1.2, 0.02  # over σ, and over the image's contrast
_UNEXPLAINED = 0.9  # of y's own spread
_CORRELATED, _PEAKED = 0.5, 20.0  # between neighbouring measurements, and as kurtosis
_SEAM = 6.0  # times the sharpness that A leaves


def warn_of_misfit(problem: Problem, x: Tensor, sigma: Tensor, blind: bool) -> None:
    residual = problem.y - problem.forward(x)
    misfit = problem.root_mean_square(residual)
    chance = 3 / problem.active.sum(-1, keepdim=True).sqrt()
    if blind:
        unit = residual / misfit
        causes = {
            "no image explains y": misfit > _UNEXPLAINED * problem.root_mean_square(problem.y),
            "what is left of y is not white noise": (problem.mean(unit * unit.roll(1, -1)) > _CORRELATED + chance)
            | (problem.mean(unit**4) > _PEAKED),
        }
    else:
        ratio = misfit / sigma
        causes = {f"the residual is {float(ratio.nan_to_num(0).max()):.2g} times sigma": ratio > _LARGE + chance}
    causes = {cause: found & (misfit > _NEGLIGIBLE) for cause, found in causes.items()}
    causes = {"A wraps around the edges, and y does not": _has_a_seam(problem), **causes}
    causes["the result is not finite"] = ~misfit.isfinite()
    flags = torch.cat(list(causes.values()), 1).cpu()
    if flags.any():
        which = "" if len(flags) == 1 else f" in images {flags.any(1).nonzero()[:, 0].tolist()}"
        cause = next(cause for cause, found in zip(causes, flags.any(0)) if found)
        advice = "Check A, its boundary and the image's shape" + ("" if blind else ", or leave out sigma")
        warnings.warn(f"the result does not fit y to the noise level{which}: {cause}. {advice}", RecoveryWarning, 3)


def _has_a_seam(problem: Problem) -> Tensor:
    """Whether A is a periodic blur, and y's opposite edges are not blurred into each other. Ringing would fit that."""
    shape, step = problem.guess.shape, problem.data_step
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
    return sharpness(problem.y) > _SEAM * sharpness(problem.forward((down[:, None] + across).expand(shape))).clamp_min(
        1
    )
