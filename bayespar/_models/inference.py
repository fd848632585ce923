"""Tests and profiles, as methods of every model."""


class InferenceMethods:
    """Questions about a model's parameters and residuals."""
