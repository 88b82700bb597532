"""Gaussian components that share their principal axes (Zhang et al. 2004)."""
