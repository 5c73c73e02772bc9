"""From a solver's findings to the caller's result, with one warning for all that failed."""

import warnings

import torch

from ..._inverse._warning import RecoveryWarning
from ...measures._magnitudes import norm
from ...operators._adjoint_check import INEXACT
from ._inputs import Inputs
from ._result import REASONS, RecoveryResult, Solution, Status


def report(inputs: Inputs, found: Solution) -> RecoveryResult:
    """To be called by the public function itself, so that the warning names the caller's line."""
    assert found.error is not None
    weights = 1 if inputs.weights is None else inputs.weights
    residual_norm = norm(weights * (inputs.A(found.z) - inputs.b) if len(inputs.b) else inputs.b)
    worse = (found.status == Status.CONVERGED) & (residual_norm > (1 + INEXACT) * norm(weights * inputs.b))
    found.status.masked_fill_(worse, Status.WORSE_THAN_ZERO)
    found.error.masked_fill_(worse, 1)
    figures = torch.cat([found.status.to(found.error.dtype), found.error], 1).tolist()
    outcomes = [(Status(int(code)), error) for code, error in figures]
    reasons = [REASONS[code].format(error=error) for code, error in outcomes]
    if complaints := _complaints(outcomes, inputs.adjoint_mismatch):
        warnings.warn(complaints, RecoveryWarning, stacklevel=3)
    batch = (len(outcomes),) if len(inputs.x_shape) > 1 else ()
    return RecoveryResult(
        x=inputs.as_x(found.z + 0),  # adding 0 turns −0 into 0
        converged=(found.status <= Status.ZERO).reshape(batch),
        reason=reasons if batch else reasons[0],
        iterations=found.iterations.reshape(batch),
        lam=found.lam.reshape(batch),
        residual_norm=residual_norm.reshape(batch),
    )


def _complaints(outcomes: list[tuple[Status, float]], adjoint_mismatch: float) -> str:
    """Each reason once, with its largest error."""
    failed = sorted(pair for pair in outcomes if pair[0] not in (Status.CONVERGED, Status.ZERO, Status.STOPPED))
    count = f"{len(failed)} of {len(outcomes)} problems: " if failed and len(outcomes) > 1 else ""
    texts = {code: REASONS[code].format(error=error) for code, error in failed}
    if Status.UNCERTAIN in texts and len(failed) > 1:
        texts[Status.UNCERTAIN] = f"at worst, {texts[Status.UNCERTAIN]}"
    inexact = f"the adjoint of A is off by {adjoint_mismatch:.1%}, and x may be too: give the exact adjoint"
    return count + "; ".join([*texts.values(), *[inexact] * (adjoint_mismatch > INEXACT)])
