"""The declaration of a mixture of multiple-scale distributions."""

from dataclasses import dataclass
from typing import Any

from mixpyro.data.table import Table
from mixpyro.families.multi_scale import density
from mixpyro.models.base import Family, Model
from mixpyro.models.priors.multi_scale import Arnaud, NormalGamma


@dataclass(frozen=True)
class MultiScaleMixture(Model):
    """A mixture of heavy-tailed clusters, with a tail weight for each axis of each cluster.

    The components are :class:`~mixpyro.MultiScalePearsonVII`. A fit gives their ``axes``,
    ``scales`` and ``tail_weights``, and ``latent_weights()`` scores each row as an outlier.

    Parameters
    ----------
    k : int, range, list or mapping
        The number of components: known, uniform on a set, or with the given prior probabilities.
    prior : priors.NormalGamma, priors.Arnaud or None
        ``None`` means maximum likelihood.
    concentration : float, array of shape (K,) or None
        The parameter of the Dirichlet prior on the weights. The default is sparse. ``None``
        makes the weights point estimates with no prior (Type II maximum likelihood).
    resolution : "auto", float or array of shape (d,)
        Each column's rounding step, which keeps tied values from attracting a component.
        ``"auto"`` detects it under ``NormalGamma`` and means 0 otherwise.

    Examples
    --------
    >>> import mixpyro
    >>> fit = mixpyro.fit(mixpyro.datasets.load("faithful"), mixpyro.MultiScaleMixture())
    >>> fit.k, fit.tail_weights.shape
    (2, (2, 2))
    """

    k: Any = range(1, 11)
    prior: NormalGamma | Arnaud | None = NormalGamma()
    concentration: Any = 0.001
    resolution: Any = "auto"

    _title = "Multiple-scale mixture"
    _priors = (NormalGamma, Arnaud)
    _log_densities = staticmethod(density.log_densities)
    _simulate = staticmethod(density.simulate)
    _variances = staticmethod(density.variances)
    _latent_weights = staticmethod(density.latent_weights)

    def _families(self, table: Table, *, search: bool = False) -> tuple[Family, ...]:
        from mixpyro.families.multi_scale.family import MultiScaleFamily

        return (MultiScaleFamily(self, table, "multi-scale"),)

    def _structure_in_words(self, structure: str) -> str:
        return "its own axes for each component, with a scale and a tail weight along each"
