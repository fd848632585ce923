"""Saving and reporting, as methods of every model."""


class OutputMethods:
    """Files made from a model's results."""
