"""Variational EM, which chooses K in one run by eliminating components."""
