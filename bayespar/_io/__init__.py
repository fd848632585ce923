"""Files: tables, text, limits and safe writing. No statistics."""

from bayespar._io import limits
from bayespar._io.atomic import atomic_path
from bayespar._io.names import find_column
from bayespar._io.tables import read_table
from bayespar._io.writing import write_table

__all__ = ["atomic_path", "find_column", "limits", "read_table", "write_table"]
