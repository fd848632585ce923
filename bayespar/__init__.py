"""Spatial autoregressions by maximum likelihood and NUTS on one PyMC graph.

Names load on first use, so that importing the package does not load PyMC.
"""

from importlib import import_module
from typing import Any

from bayespar._errors import InputError, SpatialWarning

__version__ = "0.1.0"

_HOMES = {
    "Weights": "_weights",
    "read_table": "_io",
    **dict.fromkeys(("OLS", "SpatialLag", "SpatialError", "SAC", "SMA", "CAR", "DCAR"), "_models"),
    "Multilevel": "_models.multilevel",
    "autoregress": "_models.autoregress",
    "search_weights": "_study.search",
    "model_probabilities": "_models.probabilities",
    "cross_validate": "_study.cross_validation",
    "Study": "_study.study",
    "bootstrap": "_study.bootstrap",
    "report": "_report",
    "load": "_storage",
    "Prior": "_priors",
    "Fit": "_results.fit",
    "compare": "_results.compare",
    "loo": "_results.compare",
}
_MODULES = ("datasets", "distributions", "ops", "plots")

__all__ = ["InputError", "SpatialWarning", *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayespar.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bayespar.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayespar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
