"""The precision Q(theta) of each kind of dependence, in NumPy and SciPy."""

from bayespar._precision.base import Precision
from bayespar._precision.car import Conditional
from bayespar._precision.dcar import Directional
from bayespar._precision.dependence import Dependence
from bayespar._precision.moving_average import MovingAverage
from bayespar._precision.reduced import Reduced
from bayespar._precision.region import Region
from bayespar._precision.sar import Simultaneous

__all__ = [
    "Conditional",
    "Dependence",
    "Directional",
    "MovingAverage",
    "Precision",
    "Reduced",
    "Region",
    "Simultaneous",
]
