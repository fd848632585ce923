"""Files: tables, text, limits and safe writing. No statistics."""

from bayespar._io import limits
from bayespar._io.atomic import atomic_path

__all__ = ["atomic_path", "limits"]
