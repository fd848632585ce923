"""Spatial autoregressions by maximum likelihood and NUTS on one PyMC graph.

The public names are listed in `__init__.pyi`, where editors find them too. They load on first use,
so that importing the package does not load PyMC.
"""

import lazy_loader as _lazy

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
