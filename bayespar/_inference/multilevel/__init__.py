"""Fitting, sampling and prediction for Gaussian multilevel models."""
