"""Weights, reward models, estimators, intervals and diagnostics."""
