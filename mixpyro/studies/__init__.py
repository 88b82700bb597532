"""Comparisons of models and methods, on one table or on simulated ones."""
