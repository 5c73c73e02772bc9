"""Linear maps that know their product and their adjoint."""

from ._adjoint_check import check_adjoint
from ._base import Operator
from ._convert import as_operator, compose
from ._transforms import SubsampledDCT, SubsampledFourier

__all__ = ["Operator", "SubsampledDCT", "SubsampledFourier", "as_operator", "check_adjoint", "compose"]
