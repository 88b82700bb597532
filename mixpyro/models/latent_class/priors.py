"""The prior of latent classes, and its values for one table."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.coding import Coding
from mixpyro.models.base import Prior
from mixpyro.models.data import Data
from mixpyro.models.gaussian.priors import Conjugate, FraleyRaftery, Hierarchical

NORMAL_PRIORS = (Hierarchical, Conjugate, FraleyRaftery)
# A gamma prior of this shape is nearly exponential, but keeps the mode away from 0.
_SHAPE = 1.1


class ItemPrior(NamedTuple):
    """The hyperparameters of the columns outside the normal block."""

    dirichlet: Any  # (levels,) of all categorical columns, end to end
    rate_shape: Any
    rate_rates: Any  # (counts,)
    kappa_scale: Any


class Hyperparameters(NamedTuple):
    items: ItemPrior
    normal: Any = None


class WithNormal(Hyperparameters):
    def varied(self, scale: float, shrinkage: float) -> "WithNormal":
        return self._replace(normal=self.normal.varied(scale, shrinkage))


@dataclass(frozen=True)
class LatentClass(Prior):
    """The default prior of :class:`~mixpyro.LatentClassMixture`.

    Parameters
    ----------
    normal : Hierarchical, Conjugate or FraleyRaftery
        The prior of the normal and log-normal columns. It refers to the logs of the latter.
    dirichlet : float, optional
        The parameter of the Dirichlet prior on each class's probabilities in a categorical column.
        With L categories it is 1 + 1 / L by default, which adds one row to each class at the mode.
        Below 1 there is no mode.
    rates : (shape, rate), optional
        The gamma prior of a Poisson rate. By default its shape is 1.1, and its mean is the column's
        mean square over its mean.
    kappa_scale : float
        A von Mises concentration over this is beta prime (1.5, 2). By default its median is then
        about 4, an s.d. of 30 degrees, and its tail is heavy. Mean directions are uniform.
    """

    normal: Any = Hierarchical()
    dirichlet: float | None = None
    rates: Any = None
    kappa_scale: float = 6.0

    def __post_init__(self) -> None:
        if not isinstance(self.normal, NORMAL_PRIORS):
            options = ", ".join(f"priors.{prior.__name__}()" for prior in NORMAL_PRIORS)
            raise InputError(f"normal must be one of {options}, not {self.normal!r}.")
        if self.dirichlet is not None:
            arguments.settle(self, dirichlet=arguments.number("dirichlet", self.dirichlet))
        arguments.settle(self, kappa_scale=arguments.number("kappa_scale", self.kappa_scale))
        if self.rates is not None:
            if np.shape(self.rates) != (2,):
                raise InputError(f"rates must be a pair (shape, rate), not {self.rates!r}.")
            arguments.settle(self, rates=tuple(arguments.number("rates", v) for v in self.rates))

    @property
    def is_guarded(self) -> bool:  # type: ignore[override]
        return self.normal.is_guarded

    @property
    def has_mode(self) -> bool:  # type: ignore[override]
        return min(self.dirichlet or 1, (self.rates or [1])[0]) >= 1

    @property
    def speaks_of_units(self) -> bool:
        return self.normal.speaks_of_units

    @property
    def depends_on_k(self) -> bool:
        return self.normal.depends_on_k

    def of_items(self, data: Data, coding: Coding) -> ItemPrior:
        sizes = np.array([len(column.levels) for column in coding.columns])
        dirichlet = np.broadcast_to(self.dirichlet or 1 + 1 / sizes.repeat(sizes), sizes.sum())
        counts = coding.places("count")
        # The rate at which the typical event happened, since rare events may crowd in one class.
        typical = data.mean[counts] + np.diag(data.covariance)[counts] / data.mean[counts]
        rate_shape, rate_rates = self.rates or (_SHAPE, _SHAPE / np.maximum(typical, 1.0))
        rate_rates = np.zeros(len(counts)) + rate_rates
        return ItemPrior(dirichlet.astype(float), rate_shape, rate_rates, self.kappa_scale)
