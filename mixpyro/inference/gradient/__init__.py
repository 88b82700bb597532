"""The backends that follow gradients of the NumPyro program: NUTS, SVI and optimisation."""
