"""Loss terms, and the layers that go in front of them and say what is counted."""

from ._base import Penalty
from ._classic import L1Penalty, LogSumPenalty
from ._normalized import ENZPenalty, RenyiPenalty
from ._separable import SeparablePenalty
from ._singular_values import SingularValues
from ._unnormalized import UnnormalizedEntropyPenalty
from ._usage import Usage

__all__ = [
    "ENZPenalty",
    "L1Penalty",
    "LogSumPenalty",
    "Penalty",
    "RenyiPenalty",
    "SeparablePenalty",
    "SingularValues",
    "UnnormalizedEntropyPenalty",
    "Usage",
]
