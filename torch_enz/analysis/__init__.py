"""The paper's diagnostics: decay profiles, entropy splits, stability bounds and its test problems."""

from ._decay import (
    DecayProfile,
    decay_profile,
    directional_differences,
    spectral_energy,
    wavelet_coefficients,
)
from ._ensemble import make_problem
from ._isometry import IsometryConstant, isometry_constant
from ._spectrum import renyi_spectrum, split_entropy
from ._stability import stability_bounds, tail_energy

__all__ = [
    "DecayProfile",
    "IsometryConstant",
    "decay_profile",
    "directional_differences",
    "isometry_constant",
    "make_problem",
    "renyi_spectrum",
    "spectral_energy",
    "split_entropy",
    "stability_bounds",
    "tail_energy",
    "wavelet_coefficients",
]
