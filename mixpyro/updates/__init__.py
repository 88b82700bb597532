"""Closed-form updates, which speed up inference for the families that have them."""
