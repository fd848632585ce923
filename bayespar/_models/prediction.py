"""Impacts and prediction, as methods of every model."""


class PredictionMethods:
    """Questions about a model's response."""
