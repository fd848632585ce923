"""The saved file, and how older versions of it are read."""
