"""Priors on the components. Hyperparameters that are left out are set from the data."""

from mixpyro.models.priors.gaussian import Conjugate, FraleyRaftery
from mixpyro.models.priors.multi_scale import Arnaud, NormalGamma
from mixpyro.models.priors.shared_axes import RichardsonGreen, Zhang

__all__ = ["Arnaud", "Conjugate", "FraleyRaftery", "NormalGamma", "RichardsonGreen", "Zhang"]
