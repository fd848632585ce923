"""Plots by matplotlib. Each draws on `ax`, or on a new figure, and returns its axes.

A `result` is a fit or a posterior. A fit knows its model; a posterior needs `model`.
"""

from bayespar.plots._directions import directions
from bayespar.plots._effects import effects, risks
from bayespar.plots._maps import choropleth, fitted, neighbours, residuals
from bayespar.plots._parameters import deltas, impacts, profile
from bayespar.plots._residuals import correlogram, moran

__all__ = [
    "choropleth",
    "correlogram",
    "deltas",
    "directions",
    "effects",
    "fitted",
    "impacts",
    "moran",
    "neighbours",
    "profile",
    "residuals",
    "risks",
]
