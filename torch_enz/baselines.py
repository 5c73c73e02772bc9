"""The usual baselines, batched, for any operator. Each is called as ``solver(A, b)``."""

from .recovery.solvers._basis_pursuit import BasisPursuit
from .recovery.solvers._hard_thresholding import IHT
from .recovery.solvers._matching_pursuit import OMP
from .recovery.solvers._soft_thresholding import FISTA, IRL1, ISTA

__all__ = ["FISTA", "IHT", "IRL1", "ISTA", "OMP", "BasisPursuit"]
