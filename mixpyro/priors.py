"""Priors on the components. Hyperparameters that are left out are set from the data."""

from mixpyro.models.gaussian.priors import Conjugate, FraleyRaftery, Hierarchical
from mixpyro.models.latent_class.priors import LatentClass
from mixpyro.models.multi_scale.priors import Arnaud, HierarchicalGamma, NormalGamma
from mixpyro.models.shared_axes.priors import RichardsonGreen, Zhang

__all__ = [
    "Arnaud",
    "Conjugate",
    "FraleyRaftery",
    "Hierarchical",
    "HierarchicalGamma",
    "LatentClass",
    "NormalGamma",
    "RichardsonGreen",
    "Zhang",
]
