"""Counts and binary responses: Laplace's approximation, NUTS, and what follows from each."""

from bayespar._inference.latent.engine import LatentEngine

__all__ = ["LatentEngine"]
