"""Priors on the components. Hyperparameters that are left out are set from the data."""

from mixpyro.models.priors.gaussian import Conjugate, FraleyRaftery, Hierarchical
from mixpyro.models.priors.multi_scale import Arnaud, HierarchicalGamma, NormalGamma
from mixpyro.models.priors.shared_axes import RichardsonGreen, Zhang

__all__ = [
    "Arnaud",
    "Conjugate",
    "FraleyRaftery",
    "Hierarchical",
    "HierarchicalGamma",
    "NormalGamma",
    "RichardsonGreen",
    "Zhang",
]
