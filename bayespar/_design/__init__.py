"""From a formula and a table to matrices whose rows match the weights."""

from bayespar._design.design import Design, build_design
from bayespar._design.groups import Grouping

__all__ = ["Design", "Grouping", "build_design"]
