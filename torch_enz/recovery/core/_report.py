"""From a solver's findings to the caller's result, with one warning for all that failed."""

import warnings

import torch

from ..._inverse._warning import RecoveryWarning
from ...measures._magnitudes import norm
from ._inputs import Inputs
from ._result import REASONS, RecoveryResult, Solution, Status


def report(inputs: Inputs, found: Solution) -> RecoveryResult:
    """To be called by the public function itself, so that the warning names the caller's line."""
    assert found.error is not None
    figures = torch.cat([found.status.to(found.error.dtype), found.error], 1).tolist()
    outcomes = [(Status(int(code)), error) for code, error in figures]
    reasons = [REASONS[code].format(error=error) for code, error in outcomes]
    failed = sorted(pair for pair in outcomes if pair[0] not in (Status.CONVERGED, Status.ZERO, Status.STOPPED))
    if failed:  # each reason once, with its largest error
        count = f"{len(failed)} of {len(outcomes)} problems: " if len(outcomes) > 1 else ""
        texts = {code: REASONS[code].format(error=error) for code, error in failed}
        if Status.UNCERTAIN in texts and len(failed) > 1:
            texts[Status.UNCERTAIN] = f"at worst, {texts[Status.UNCERTAIN]}"
        warnings.warn(count + "; ".join(texts.values()), RecoveryWarning, stacklevel=3)
    residual = inputs.A(found.z) - inputs.b if outcomes else inputs.b
    batch = (len(outcomes),) if len(inputs.x_shape) > 1 else ()
    return RecoveryResult(
        x=inputs.as_given(found.z + 0, inputs.x_shape),  # adding 0 turns −0 into 0
        converged=(found.status <= Status.ZERO).reshape(batch),
        reason=reasons if batch else reasons[0],
        iterations=found.iterations.reshape(batch),
        lam=found.lam.reshape(batch),
        residual_norm=norm(residual if inputs.weights is None else residual * inputs.weights).reshape(batch),
        history=found.history,
    )
