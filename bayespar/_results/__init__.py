"""Fits, their summaries and their comparison."""
