"""The models that users declare, each joined to its NumPyro function and its updates."""
