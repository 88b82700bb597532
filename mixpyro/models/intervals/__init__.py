"""The probability of rows whose cells are intervals, in NumPy and in JAX alike."""
