"""What the user of a regression should act on. That leaves out uncertain coefficients, which most tables have."""

import math

import torch
from torch import Tensor

from ....measures._magnitudes import energy, floored, inner, norm
from ...core._inputs import Inputs
from ...core._result import Solution, Status

_CHANCE = 7.0  # the fall of m·log(prediction error) that picking the best model seldom reaches on pure noise
_UNRELIABLE = 0.5**0.5  # the relative error at which a selection's expected error equals its own coefficients
_INFLATING = 1 / 3  # the r at which (1 + r) / (1 − r) doubles the variance of a coefficient
_PER_FEATURE = 5  # independent samples, from which chance adds under a fifth to the error of a prediction
_STANDARD_ERRORS = 3.0  # by which the autocorrelation must exceed zero

_MESSAGES = (
    "No coefficients were found whose residuals are within noise_norm: raise noise_norm or leave it out.",
    "The model predicts y no better than a constant does, so its coefficients are not to be trusted: add samples or "
    "more informative features, or set outliers=True if y has gross errors.",
    "The selected features are not to be trusted, since others would explain y about as well: add samples, put alike "
    "features in groups, or use kind='auto' if you only need predictions.",
    "The residuals of neighbouring samples are correlated, as in a time series, so features may be in the model by "
    "chance: add lagged values of y or a trend as features, or fit the differences of X and y.",
)


def complaints(inputs: Inputs, found: Solution, selecting: bool) -> list[list[str]]:
    """The messages for each target. The targets are centred if there is an intercept."""
    assert inputs.weights is not None and found.prediction_std is not None and found.error is not None
    m, b = inputs.weights.count_nonzero(1)[:, None], inputs.b * inputs.weights
    size, residuals = floored(norm(b)), b - inputs.A(found.z) * inputs.weights
    varying, inexact = found.status != Status.ZERO, norm(residuals) > math.sqrt(torch.finfo(torch.float32).eps) * size
    useless = varying & inexact & (-m * (m * (found.prediction_std / size).square()).log() < _CHANCE)
    unreliable = (found.error > _UNRELIABLE) & ~useless & selecting
    # Correlated noise misleads only through features that are correlated too. A selection finds such features.
    serial = _autocorrelation(residuals / size)
    inflating = serial if selecting else serial * _autocorrelation((b - residuals) / size)
    independent = m * (1 - inflating) / (1 + inflating)
    scarce = (independent < _PER_FEATURE * found.z.count_nonzero(1)[:, None]) | selecting
    misled = inexact & (inflating > _INFLATING) & scarce & (serial * m.sqrt() > _STANDARD_ERRORS)
    flags = torch.cat([found.status == Status.INFEASIBLE, useless, unreliable, misled], 1).tolist()
    return [[message for message, flag in zip(_MESSAGES, own) if flag] for own in flags]


def _autocorrelation(values: Tensor) -> Tensor:
    """At lag 1."""
    return inner(values[:, 1:], values[:, :-1]) / floored(energy(values))
