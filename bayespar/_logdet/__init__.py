"""Log-determinants log|I - sum_k theta_k W_k|, and the sparse factorisations behind them."""

from .bands import band_derivatives, band_value, to_bands
from .factor import Factor, NotPositiveDefinite, factorise
from .sources import METHODS, determinant, joint_determinant
from .spectrum import Determinant, JointDeterminant, Spectrum
from .threads import Revisions

__all__ = [
    "METHODS",
    "Determinant",
    "Factor",
    "JointDeterminant",
    "NotPositiveDefinite",
    "Revisions",
    "Spectrum",
    "band_derivatives",
    "band_value",
    "determinant",
    "factorise",
    "joint_determinant",
    "to_bands",
]
