"""Plain NumPyro distributions that the models are written with."""
