"""Linear maps that know their product and their adjoint."""

from ._adjoint_check import check_adjoint
from ._base import Operator
from ._convert import as_operator, compose
from ._convolution import Convolution
from ._finite_difference import FiniteDifference
from ._transforms import Mask, SubsampledDCT, SubsampledFourier

__all__ = [
    "Convolution",
    "FiniteDifference",
    "Mask",
    "Operator",
    "SubsampledDCT",
    "SubsampledFourier",
    "as_operator",
    "check_adjoint",
    "compose",
]
