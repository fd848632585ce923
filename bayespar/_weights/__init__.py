"""Neighbours, their ids and their scalings. No statistics."""

from bayespar._weights.align import align
from bayespar._weights.ids import locate
from bayespar._weights.points import Points, as_points, bearings
from bayespar._weights.scaling import SCALES, Scaled, scaled
from bayespar._weights.stacked import Stacked
from bayespar._weights.weights import Weights, as_weights, description_under

__all__ = [
    "SCALES",
    "Points",
    "Scaled",
    "Stacked",
    "Weights",
    "align",
    "as_points",
    "as_weights",
    "bearings",
    "description_under",
    "locate",
    "scaled",
]
