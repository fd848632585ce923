"""The algebra of each kind of spatial dependence, in NumPy and SciPy."""

from bayespar._structures.base import Structure
from bayespar._structures.conditional import Conditional
from bayespar._structures.dependence import Dependence
from bayespar._structures.directional import Directional
from bayespar._structures.moving_average import MovingAverage
from bayespar._structures.reduced import Reduced
from bayespar._structures.simultaneous import Simultaneous

__all__ = [
    "Conditional",
    "Dependence",
    "Directional",
    "MovingAverage",
    "Reduced",
    "Simultaneous",
    "Structure",
]
