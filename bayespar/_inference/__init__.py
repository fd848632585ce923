"""Optimise, sample and integrate a model's graph, and answer questions from the result."""
