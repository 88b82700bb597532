"""Gaussian mixtures with the fourteen covariance structures."""
