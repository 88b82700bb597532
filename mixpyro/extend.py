"""The tools for writing a family of components, which :class:`mixpyro.Mixture` then fits."""

from mixpyro.models.components import Components
from mixpyro.models.data import Data
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameter
from mixpyro.models.partition import Partition
from mixpyro.models.registry import register

__all__ = ["Components", "Data", "Family", "Parameter", "Partition", "register"]
