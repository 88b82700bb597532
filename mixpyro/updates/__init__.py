"""Closed-form updates, which accelerate the families that have them."""
