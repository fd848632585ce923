"""Log-determinants log|I - sum_k theta_k W_k|, and the sparse factorisations behind them."""

from .bands import band_derivatives, band_value, to_bands
from .factor import Factor, NotPositiveDefinite, factorise
from .repeated import Repeated
from .sources import METHODS, determinant, directed_determinant, joint_determinant
from .spectrum import Determinant, JointDeterminant, Spectrum
from .threads import Revisions

__all__ = [
    "METHODS",
    "Determinant",
    "Factor",
    "JointDeterminant",
    "NotPositiveDefinite",
    "Repeated",
    "Revisions",
    "Spectrum",
    "band_derivatives",
    "band_value",
    "determinant",
    "directed_determinant",
    "factorise",
    "joint_determinant",
    "to_bands",
]
