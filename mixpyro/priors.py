"""Priors on the components. Hyperparameters that are left out are set from the data."""

from mixpyro.models.gaussian.priors import Conjugate, FraleyRaftery

__all__ = ["Conjugate", "FraleyRaftery"]
