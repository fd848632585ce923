"""The public models: thin names for a mean, a dependence and a family."""

from bayespar._models.lattice import CAR, DCAR, OLS, SAC, SMA, SpatialError, SpatialLag

__all__ = ["CAR", "DCAR", "OLS", "SAC", "SMA", "SpatialError", "SpatialLag"]
