"""Sparsity for PyTorch by the effective number of nonzeros."""

from . import analysis, baselines, interop, operators, penalties, plots
from ._inverse._warning import RecoveryWarning
from ._moved import register_former_names as _register_former_names
from .imaging._denoise import denoise
from .imaging._restore import restore
from .measures._counts import decompose, effective_rank, entropy, enz, unnormalized_entropy
from .operators._finite_difference import FiniteDifference
from .penalties import (
    ENZPenalty,
    L1Penalty,
    LogSumPenalty,
    Penalty,
    RenyiPenalty,
    SeparablePenalty,
    SingularValues,
    UnnormalizedEntropyPenalty,
    Usage,
)
from .recovery.automatic._recover import recover
from .recovery.core._result import RecoveryResult
from .recovery.solvers._base import Solver
from .recovery.solvers._enz_recovery import ENZRecovery
from .recovery.solvers._reweighted_least_squares import ReweightedLeastSquares
from .recovery.solvers._reweighted_shrinkage import ReweightedShrinkage
from .recovery.solvers._scaled_problem import ScaledProblem
from .training._packing import pack, unpack
from .training._report import sparsity_report
from .training.pruning._sparsifier import Sparsifier
from .training.regularizers._entropy_threshold import EntropyThreshold
from .training.regularizers._model_penalty import ModelPenalty
from .training.regularizers._target_penalty import TargetPenalty
from .training.regularizers.proximal._proximal import Proximal

_register_former_names()

__version__ = "0.4.0"

__all__ = [
    "ENZPenalty",
    "ENZRecovery",
    "EntropyThreshold",
    "FiniteDifference",
    "L1Penalty",
    "LogSumPenalty",
    "ModelPenalty",
    "Penalty",
    "Proximal",
    "RecoveryResult",
    "RecoveryWarning",
    "RenyiPenalty",
    "ReweightedLeastSquares",
    "ReweightedShrinkage",
    "ScaledProblem",
    "SeparablePenalty",
    "SingularValues",
    "Solver",
    "Sparsifier",
    "TargetPenalty",
    "UnnormalizedEntropyPenalty",
    "Usage",
    "analysis",
    "baselines",
    "decompose",
    "denoise",
    "effective_rank",
    "entropy",
    "enz",
    "interop",
    "operators",
    "pack",
    "penalties",
    "plots",
    "recover",
    "restore",
    "sparsity_report",
    "unnormalized_entropy",
    "unpack",
]
