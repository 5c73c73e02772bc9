"""From a solver's findings to the caller's result, with one warning for all that failed."""

import warnings

from ..._inverse._warning import RecoveryWarning
from ...measures._magnitudes import norm
from ._inputs import Inputs
from ._result import REASONS, RecoveryResult, Solution, Status


def report(inputs: Inputs, found: Solution) -> RecoveryResult:
    """To be called by the public function itself, so that the warning names the caller's line."""
    codes = [Status(code) for code in found.status[:, 0].tolist()]
    reasons = [REASONS[code] for code in codes]
    failed = [REASONS[code] for code in codes if code not in (Status.CONVERGED, Status.ZERO, Status.STOPPED)]
    if failed:
        count = f"{len(failed)} of {len(codes)} problems: " if len(codes) > 1 else ""
        warnings.warn(count + "; ".join(dict.fromkeys(failed)), RecoveryWarning, stacklevel=3)
    residual = inputs.A(found.z) - inputs.b if codes else inputs.b
    batch = (len(codes),) if len(inputs.x_shape) > 1 else ()
    return RecoveryResult(
        x=inputs.as_given(found.z + 0, inputs.x_shape),  # adding 0 turns −0 into 0
        converged=(found.status <= Status.ZERO).reshape(batch),
        reason=reasons if batch else reasons[0],
        iterations=found.iterations.reshape(batch),
        lam=found.lam.reshape(batch),
        residual_norm=norm(residual if inputs.weights is None else residual * inputs.weights).reshape(batch),
        history=found.history,
    )
