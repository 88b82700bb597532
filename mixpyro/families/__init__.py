"""Each declared model beside its family, which joins a NumPyro model to closed-form updates.

A family imports its NumPyro functions and its updates on demand, so that EM loads no NumPyro and
a saved fit predicts without JAX.
"""
