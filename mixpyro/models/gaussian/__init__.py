"""Gaussian mixtures with the fourteen covariance structures, or with factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro.models.common.elliptical import AXES_AND_SCALES, EllipticalFamily
from mixpyro.models.common.structures import NAMES, Structure, is_factor
from mixpyro.models.data import Data
from mixpyro.models.family import Assumptions
from mixpyro.models.gaussian.columns import ColumnFactors
from mixpyro.models.gaussian.factor import FactorFamily
from mixpyro.models.gaussian.priors import Conjugate, FraleyRaftery, Hierarchical, Hyperparameters
from mixpyro.models.gaussian.structured import DEFAULT_PRIOR, StructuredModel
from mixpyro.models.parameters import LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import Partition
from mixpyro.numerics.arrays import principal_axes_and_scales, scaled_inverse

_REPORTED = ("mean", "shrinkage", "dof", "scale")


@dataclass(frozen=True)
class GaussianMixture(StructuredModel):
    """A mixture of Gaussians whose volumes, shapes and orientations may be shared.

    Parameters
    ----------
    k : int, range, list, mapping or distribution
        The number of components: known, uniform on a set, or with the given prior probabilities.
        A frozen discrete distribution of SciPy is cut at 1, and where 0.1% of it is left.
    covariance : str or list of str
        An mclust name such as ``"VEV"``, or ``"full"``, ``"tied"``, ``"diag"`` or
        ``"spherical"``. ``"CCU2"`` is two factors plus a diagonal that the components share,
        ``"UUU2"`` the same for each component, and ``"factor"`` both, with up to one factor more
        than a rough factor analysis of the whole table finds.
        Under EM ``"auto"`` is all 14 structures, and the factor structures too unless the prior is
        ``FraleyRaftery`` or None. Elsewhere it is VVV. With one column the structures are ``"E"``
        and ``"V"``, and a longer name stands for its first letter.
    noise : bool
        Add a uniform component, for rows that belong to no cluster. It spans the smaller of the
        data's bounding box and their box along the principal axes, and counts as two parameters.
    prior : priors.Hierarchical, priors.Conjugate, priors.FraleyRaftery or None
        ``None`` means maximum likelihood.
    concentration : float, array of shape (K,) or None
        The parameter of the Dirichlet prior on the weights. ``None`` puts no prior on them.
    resolution : "auto", float or array of shape (d,)
        Each column's rounding step. A value stands for the interval of that width around it.
        ``"auto"`` detects one for each value, but means 0 under ``FraleyRaftery`` or no prior.
    limits : "auto", None, (floor, ceiling) or mapping
        Where values are censored, in all columns or in those that a mapping names. A pair may hold
        ``None``. ``"auto"`` detects them, but means none where ``resolution`` means 0.
    standardize : "auto", bool or a divisor for each column
        Whether spheres and axes are those of the columns divided by their spreads, which frees the
        fit from their units. Means, covariances and densities stay in those units. ``"auto"`` means
        yes, unless you give a structure, a prior's scale, ``FraleyRaftery`` or no prior.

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
    prior: Hierarchical | Conjugate | FraleyRaftery | None = DEFAULT_PRIOR
    concentration: Any = 1.0
    resolution: Any = "auto"
    limits: Any = "auto"
    standardize: Any = "auto"

    title = "Gaussian mixture"

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, noise=arguments.flag("noise", self.noise))

    @property
    def has_noise(self) -> bool:
        return self.noise

    def plain_family(self, structure: str) -> "GaussianFamily | FactorFamily":
        return normal_family(structure, self.prior)


def normal_family(structure: str, prior: Any) -> "GaussianFamily | FactorFamily":
    return (FactorFamily if is_factor(structure) else GaussianFamily)(structure, prior)


@dataclass(frozen=True)
class GaussianFamily(EllipticalFamily):
    """Gaussian components under one covariance structure."""

    name: str  # the name of the structure
    # The prior reaches compiled code only through the hyperparameters, so it must not key the
    # cache.
    declared_prior: Any = field(compare=False)

    @property
    def structure(self) -> Structure:
        return Structure.named(self.name)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return LOCATION_AND_SCALE | (AXES_AND_SCALES if self.structure.form == "rotated" else {})

    def hyperparameters(self, data: Data, k: int) -> Hyperparameters:
        return self.declared_prior.values(data, self.structure, k)

    def prior(self, hyper: Hyperparameters, components: Any) -> Parameters:
        from mixpyro.models.gaussian.model import prior

        return prior(hyper, components)

    def simulate_prior(
        self, hyper: Hyperparameters, k: int, rng: np.random.Generator
    ) -> Parameters:
        return hyper.sample(k, rng)

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.gaussian.model import distribution

        return distribution(parameters)

    def init(self, hyper: Hyperparameters, partition: Partition) -> dict[str, Any]:
        found = {"means": partition.means, "covariances": partition.covariances}
        return self.site_values(hyper, found | principal_axes_and_scales(partition.covariances))

    def n_parameters(self, k: int, d: int) -> int:
        return k * d + self.structure.n_parameters(k, d)

    def site_values(self, hyper: Hyperparameters, parameters: Parameters) -> dict[str, Any]:
        structure, d, is_inverse = self.structure, len(hyper.mean), hyper.draw_is_inverse
        values = {"means": parameters["means"]}

        def put(name: str, sharing: str, value: np.ndarray) -> None:
            values[name] = value if sharing == "V" else value[0]

        draw = parameters["covariances"] * (1 if structure.form == "full" else np.eye(d))
        if structure.form == "rotated":
            draw = parameters["scales"][:, None, :] ** 2 * np.eye(d)
            put("orientation", structure.orientation, parameters["axes"])
        if hyper.column_shape is not None:
            own = scaled_inverse(draw) if structure.form == "full" else 1 / draw.diagonal(0, 1, 2)
            roots = ColumnFactors.at_mode(hyper).given(own, parameters["means"] - hyper.mean)
            values["column_factors"] = roots**2
        name, sharing = "precision" if is_inverse else "covariance", structure.volume
        if structure.separates_volume:
            volumes = np.exp(np.linalg.slogdet(draw)[1] / d)
            if hyper.on_precision:
                put("inverse_volume", structure.volume, 1 / volumes)
            else:
                put("volume", structure.volume, volumes)
            # The size of a draw that gives a shape is free, and takes its conditional mode.
            offset = d + 1 if structure.form == "full" else 2
            power = hyper.dof - offset if is_inverse else hyper.dof + offset
            fit = (scaled_inverse(draw) * hyper.scale).sum(axis=(1, 2), keepdims=True)
            draw = draw * fit / (d * power)
            name, sharing = "inverse_shape" if is_inverse else "shape", structure.shape
        draw = scaled_inverse(draw) if is_inverse else draw
        if structure.form != "full":
            draw = draw[:, 0, 0] if structure.form == "spherical" else np.diagonal(draw, 0, 1, 2)
        put(name, sharing, draw)
        return values

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        from mixpyro.models.gaussian import em

        if isinstance(self.declared_prior, FraleyRaftery) and self.name in em.HEURISTIC_STRUCTURES:
            free = replace(self, name="VVI" if self.structure.orientation == "I" else "VVV")
            terms = em.heuristic_terms(
                data, self.name, {k: free.hyperparameters(data, k) for k in hypers}
            )
            return em.GaussianUpdates(data, self.structure, terms)
        return self.exact_updates(data, hypers)

    def exact_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        from mixpyro.models.gaussian import column_em, em

        if (hyper := hypers[min(hypers)]) is not None and hyper.column_shape is not None:
            return column_em.StretchedUpdates(data, hypers)
        return em.GaussianUpdates(data, self.structure, em.exact_terms(data, hypers))

    def variational_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.gaussian.variational import GaussianPosterior, StretchedPosterior

        if not self.structure.is_conjugate:
            names = ", ".join(name for name in NAMES if Structure.named(name).is_conjugate)
            return f"{self.name} has no conjugate prior, unlike {names}"
        return (StretchedPosterior if hyper.column_shape else GaussianPosterior)(data, hyper)

    def gibbs_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.gaussian.gibbs import gibbs_updates

        if self.name not in ("VVV", "VVI", "VII", "EEE", "EEI", "EII", "V", "E"):
            return (
                f"under {self.name} the covariances lack a conjugate prior; use covariance VVV, "
                "VVI, VII, EEE, EEI or EII"
            )
        return gibbs_updates(data, hyper)

    @property
    def assumes(self) -> Assumptions:
        return Assumptions(self.structure, is_normal=True)

    def reported_hyperparameters(self, hyper: Hyperparameters) -> dict[str, Any]:
        of_sizes = {"size_shape": hyper.sizes.shape} if hyper.sizes else {}
        of_columns = {"column_shape": hyper.column_shape} if hyper.column_shape else {}
        return {name: getattr(hyper, name) for name in _REPORTED} | of_sizes | of_columns

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Hyperparameters:
        hyper = self.declared_prior.from_reported(
            self.structure, *(saved[name] for name in _REPORTED)
        )
        sizes = hyper.sizes and hyper.sizes._replace(shape=saved["size_shape"])
        return hyper._replace(sizes=sizes, column_shape=saved.get("column_shape"))
