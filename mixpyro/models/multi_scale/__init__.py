"""Mixtures whose components have a tail weight of their own along each axis."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaln, gammaincinv

from mixpyro._errors import InputError, MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.data.units import refuse_unlike_spreads
from mixpyro.models.base import Model
from mixpyro.models.common.elliptical import AXES_AND_SCALES, mean_axes
from mixpyro.models.common.standardized import on_raw_units
from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.family import Assumptions, Family
from mixpyro.models.multi_scale.priors import (
    Arnaud,
    HierarchicalGamma,
    Hyperparameters,
    NormalGamma,
)
from mixpyro.models.parameters import LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import Partition
from mixpyro.numerics.arrays import principal_axes_and_scales, quasi_random

# The axes mix the columns, so if their spreads differ by more, rounding loses the narrow one.
_LARGEST_SPREAD_RATIO = 1e7
# An update holds one d x d scatter for each axis of each component.
_MOST_SCATTER_CELLS = 20_000_000
# A marginal integrates over the latent weights with this many quasi-random points, divided among
# the components.
_MARGINAL_POINTS = 2**17
_REPORTED = ("mean", "shrinkage", "shape", "rate", "tail_shape", "tail_rate")


@dataclass(frozen=True)
class MultiScaleMixture(Model):
    """A mixture of heavy-tailed clusters, with a tail weight for each axis of each cluster.

    The components are :class:`~mixpyro.MultiScalePearsonVII`. A fit gives their ``axes``,
    ``scales`` and ``tail_weights``, and ``latent_weights()`` scores each row as an outlier.

    Parameters
    ----------
    k : int, range, list, mapping or distribution
        The number of components: known, uniform on a set, or with the given prior probabilities.
        A frozen discrete distribution of SciPy is cut at 1, and where 0.1% of it is left.
    prior : priors.HierarchicalGamma, priors.NormalGamma, priors.Arnaud or None
        ``None`` means maximum likelihood.
    concentration : float, array of shape (K,) or None
        The parameter of the Dirichlet prior on the weights. The default is sparse. ``None``
        makes the weights point estimates with no prior (Type II maximum likelihood).
    resolution : "auto", float or array of shape (d,)
        Each column's rounding step. A value stands for the interval of that width around it.
        ``"auto"`` detects one for each value, but means 0 under ``Arnaud`` or no prior.
    standardize : "auto", bool or a divisor for each column
        Whether the axes live in columns that are divided by their robust spreads, which makes the
        fit free of the columns' units. ``"auto"`` means yes, unless you give the prior's ``rate``,
        ``Arnaud`` or no prior.
        Means, covariances and densities stay in those units, and so
        do ``resolution`` and the prior's ``mean``. Axes, scales and the prior's other arguments
        refer to the divided columns, and ``fit.parameters["column_scales"]`` holds the divisors.
    limits : "auto", None, (floor, ceiling) or mapping
        Where values are censored, in all columns or in those that a mapping names. A pair may hold
        ``None``. ``"auto"`` detects them, but means none where ``resolution`` means 0.

    Examples
    --------
    >>> import mixpyro
    >>> fit = mixpyro.fit(mixpyro.datasets.load("faithful"), mixpyro.MultiScaleMixture())
    >>> fit.k, fit.tail_weights.shape
    (2, (2, 2))
    """

    k: Any = range(1, 11)
    prior: NormalGamma | Arnaud | None = HierarchicalGamma()
    concentration: Any = 0.001
    resolution: Any = "auto"
    standardize: Any = "auto"
    limits: Any = "auto"

    title = "Multiple-scale mixture"
    has_right_angles = True
    prior_types = (HierarchicalGamma, NormalGamma, Arnaud)

    def notices(self, table: Table) -> Iterator[MixpyroWarning]:
        yield from super().notices(table)
        yield from () if self.standardizes(table.d) else on_raw_units(table)

    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        if not self.standardizes(table.d):
            _refuse_unlike_columns(table)
        _refuse_wide_table(table.d, max(self.k_prior))
        return ("multi-scale",)

    def plain_family(self, structure: str) -> Family:
        return MultiScaleFamily(self.prior is not None and self.prior.has_unit_rate, self.prior)

    def structure_in_words(self, structure: str) -> str:
        return "its own axes for each component, with a scale and a tail weight along each"


@dataclass(frozen=True)
class MultiScaleFamily(Family):
    """Multiple-scale Pearson VII components (Arnaud et al. 2019).

    With ``has_unit_rate`` a latent weight is Gamma(alpha, 1), as in the paper. Otherwise it is
    Gamma(alpha, alpha), which is the Student form.
    """

    has_unit_rate: bool
    declared_prior: Any = field(compare=False)

    site_values_are_exact = True
    summary_note = " and the degrees of freedom of the heaviest tail"

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return LOCATION_AND_SCALE | AXES_AND_SCALES | {"tail_weights": Parameter("axis")}

    def hyperparameters(self, data: Data, k: int) -> Hyperparameters:
        return self.declared_prior.values(data)

    def prior(self, hyper: Hyperparameters, components: Any) -> Parameters:
        from mixpyro.models.multi_scale.model import prior

        return prior(hyper, components, self.has_unit_rate)

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.multi_scale.model import distribution

        return distribution(parameters)

    def init(self, hyper: Hyperparameters, partition: Partition) -> dict[str, Any]:
        found = {"means": partition.means, "tail_weights": np.ones_like(partition.means)}
        return self.site_values(hyper, found | principal_axes_and_scales(partition.covariances))

    def n_parameters(self, k: int, d: int) -> int:
        return k * (3 * d + d * (d - 1) // 2)

    def site_values(self, hyper: Hyperparameters, parameters: Parameters) -> dict[str, Any]:
        values = {name: parameters[name] for name in ("axes", "tail_weights", "means")}
        factor = parameters["tail_weights"] if self.has_unit_rate else 1.0
        return values | {"precisions": 1 / (parameters["scales"] ** 2 * factor)}

    def marginal(self, parameters: Parameters, column: int) -> Any:
        from scipy import stats

        locations, tails = parameters["means"][:, column], parameters["tail_weights"]
        loadings = np.abs(parameters["axes"][:, column] * parameters["scales"])
        count, d = tails.shape
        if d == 1:
            return stats.t(2 * tails[:, 0], locations, loadings[:, 0])
        # Given the latent gamma weights of its axes, a component is normal. Each takes its own run
        # of points, so that the many components of a sampler's draws need few each.
        each = 2 ** int(np.log2(max(_MARGINAL_POINTS // max(count, 4), 1)))
        levels = quasi_random(count * each, d).reshape(count, each, d).swapaxes(0, 1)
        latent = np.maximum(gammaincinv(tails, levels) / tails, 1e-100)
        return stats.norm(locations, np.sqrt((loadings**2 / latent).sum(axis=-1)))

    def log_densities(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        tails = parameters["tail_weights"]
        constant = -betaln(tails, 0.5) - np.log(parameters["scales"] * np.sqrt(2 * tails))
        # The logarithm of hypot stays finite for a row whose square would overflow.
        falls = np.log(np.hypot(1.0, _standardised(parameters, x))) @ (2 * tails + 1)[..., None]
        return (constant.sum(axis=-1, keepdims=True) - falls[..., 0]).mT

    def latent_weights(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        """Return (n, K, d) weights, scaled to have prior mean 1 under either form of prior."""
        at_centre = 1 + 0.5 / parameters["tail_weights"][:, None, :]
        return (at_centre * np.hypot(1.0, _standardised(parameters, x)) ** -2).swapaxes(0, 1)

    def variances(self, parameters: Parameters) -> np.ndarray:
        tails, loadings = parameters["tail_weights"], parameters["axes"] ** 2
        with np.errstate(divide="ignore"):
            along = parameters["scales"] ** 2 * tails / np.maximum(tails - 1, 0.0)
        return (loadings * np.where(loadings > 0, along[..., None, :], 0.0)).sum(axis=-1)

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        along = (
            rng.standard_t(2 * parameters["tail_weights"][labels]) * parameters["scales"][labels]
        )
        rows = parameters["means"][labels]
        for axis, coordinates in enumerate(along.T):
            rows += parameters["axes"][labels, :, axis] * coordinates[:, None]
        return rows

    def average(self, draws: Parameters) -> Parameters:
        return super().average(draws) | mean_axes(draws)

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        from mixpyro.models.multi_scale.em import MultiScaleUpdates

        return MultiScaleUpdates(data, hypers[min(hypers)], self.has_unit_rate)

    def variational_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.multi_scale.variational import MultiScalePosterior

        posterior = MultiScalePosterior(data, hyper, self.has_unit_rate)
        posterior.has_default_prior = self.declared_prior == HierarchicalGamma()
        return posterior

    def gibbs_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.multi_scale.gibbs import gibbs_updates

        if self.has_unit_rate:
            return (
                "most precisions that priors.Arnaud() gives an empty component are too small for "
                "float64; use the default prior"
            )
        return gibbs_updates(data, hyper)

    @property
    def assumes(self) -> Assumptions:
        return Assumptions(Structure.named("VVV"), is_normal=False)

    def reported_hyperparameters(self, hyper: Hyperparameters) -> dict[str, Any]:
        of_sizes = {"size_shape": hyper.sizes.shape} if hyper.sizes else {}
        return {name: getattr(hyper, name) for name in _REPORTED} | of_sizes

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Hyperparameters:
        sizes = self.declared_prior.sizes(data.d)
        sizes = sizes and sizes._replace(shape=saved["size_shape"])
        return Hyperparameters(**{name: saved[name] for name in _REPORTED}, sizes=sizes)

    def summary_rows(self, parameters: Parameters) -> dict[str, np.ndarray]:
        return {"tail d.f.": 2 * parameters["tail_weights"].min(axis=-1)}


def _standardised(parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Return the coordinates along the axes over scale x sqrt(df), (..., K, n, d)."""
    units = parameters["scales"] * np.sqrt(2 * parameters["tail_weights"])
    return (x - parameters["means"][..., None, :]) @ (parameters["axes"] / units[..., None, :])


def _refuse_unlike_columns(table: Table) -> None:
    spreads = table.robust_scales
    if spreads.min() == 0:
        narrow = table.columns[spreads.argmin()]
        raise InputError(f"Column {narrow!r} is constant, so it has no scale to fit. Leave it out.")
    refuse_unlike_spreads(table.columns, spreads, _LARGEST_SPREAD_RATIO)


def _refuse_wide_table(d: int, k: int) -> None:
    if k * d**3 > _MOST_SCATTER_CELLS:
        raise InputError(
            f"A MultiScaleMixture with {k} components takes at most "
            f"{int((_MOST_SCATTER_CELLS / k) ** (1 / 3))} columns, but the data have {d}. "
            "Use fewer columns or components, or GaussianMixture."
        )
