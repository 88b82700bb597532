"""Mixtures whose components have a tail weight of their own along each axis."""
