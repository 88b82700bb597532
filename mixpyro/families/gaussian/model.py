"""The declaration of a Gaussian mixture."""

from dataclasses import dataclass
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro.data.table import Table
from mixpyro.families.gaussian import density
from mixpyro.models import structures
from mixpyro.models.base import Family, Model
from mixpyro.models.priors.gaussian import Conjugate, FraleyRaftery


@dataclass(frozen=True)
class GaussianMixture(Model):
    """A mixture of Gaussians whose volumes, shapes and orientations may be shared.

    Parameters
    ----------
    k : int, range, list or mapping
        The number of components: known, uniform on a set, or with the given prior probabilities.
    covariance : str or list of str
        An mclust name such as ``"VEV"``, or ``"full"``, ``"tied"``, ``"diag"`` or
        ``"spherical"``. ``"auto"`` is all 14 structures under EM and VVV elsewhere. With one
        column the structures are ``"E"`` and ``"V"``, and a longer name stands for its first
        letter.
    noise : bool
        Add a uniform component over the data's box, for rows that belong to no cluster.
    prior : priors.Conjugate, priors.FraleyRaftery or None
        ``None`` means maximum likelihood.
    concentration : float, array of shape (K,) or None
        The parameter of the Dirichlet prior on the weights. ``None`` puts no prior on them.
    resolution : "auto", float or array of shape (d,)
        Each column's rounding step, which keeps tied values from attracting a component.
        ``"auto"`` detects it under ``Conjugate`` and means 0 otherwise.

    Examples
    --------
    >>> import mixpyro
    >>> model = mixpyro.GaussianMixture(k=2, covariance="VVV")
    >>> mixpyro.fit(mixpyro.datasets.load("faithful"), model).weights.round(2)
    array([0.36, 0.64])
    """

    k: Any = range(1, 10)
    covariance: Any = "auto"
    noise: bool = False
    prior: Conjugate | FraleyRaftery | None = Conjugate()
    concentration: Any = 1.0
    resolution: Any = "auto"

    _title = "Gaussian mixture"
    _priors = (Conjugate, FraleyRaftery)
    _integrates_missing = True
    _log_densities = staticmethod(density.log_densities)
    _simulate = staticmethod(density.simulate)

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(
            self,
            covariance=structures.checked_covariance(self.covariance),
            noise=arguments.flag("noise", self.noise),
        )

    def _families(self, table: Table, *, search: bool = False) -> tuple[Family, ...]:
        from mixpyro.families.gaussian.family import GaussianFamily

        names = structures.resolved_names(self.covariance, table.d, search=search)
        return tuple(GaussianFamily(self, table, name) for name in names)

    def _structure_in_words(self, structure: str) -> str:
        return structures.in_words(structure)
