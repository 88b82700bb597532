"""Mixtures of elliptical Student t distributions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.models.common.elliptical import EllipticalFamily, whitened
from mixpyro.models.common.tails import log_peak
from mixpyro.models.data import Data
from mixpyro.models.family import Assumptions
from mixpyro.models.gaussian import normal_family
from mixpyro.models.gaussian.priors import Conjugate, FraleyRaftery, Hierarchical
from mixpyro.models.gaussian.structured import DEFAULT_PRIOR, StructuredModel
from mixpyro.models.parameters import Parameter, Parameters
from mixpyro.models.partition import Partition
from mixpyro.models.student.priors import (
    DF_RATE,
    DF_SHAPE,
    FIRST_DF,
    Hyperparameters,
    heavy_tailed_values,
)

# With more degrees of freedom than this, far rows pull on a component much as on a Gaussian.
_NEARLY_NORMAL = 100.0


@dataclass(frozen=True)
class StudentMixture(StructuredModel):
    """A mixture of multivariate t distributions, whose heavy tails absorb outlying rows.

    A fit's ``means`` and ``covariances`` are locations and scale matrices, its ``df`` are the
    degrees of freedom, and ``latent_weights()`` scores each row as an outlier.

    Parameters
    ----------
    k : int, range, list, mapping or distribution
        The number of components: known, uniform on a set, or with the given prior probabilities.
        A frozen discrete distribution of SciPy is cut at 1, and where 0.1% of it is left.
    covariance : str or list of str
        The structure of the scale matrices, as for :class:`GaussianMixture`.
    df : float, optional
        The degrees of freedom of every component. By default each component learns its own.
    prior : priors.Hierarchical, priors.Conjugate, priors.FraleyRaftery or None
        The prior on the locations and scale matrices. ``None`` means maximum likelihood.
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
    df_prior : (float, float)
        Learned degrees of freedom are 0.5 plus a gamma variable of this shape (from 1) and rate.

    Examples
    --------
    >>> import mixpyro
    >>> model = mixpyro.StudentMixture(k=2, covariance="VVV", df=4)
    >>> mixpyro.fit(mixpyro.datasets.load("faithful"), model).df
    array([4., 4.])
    """

    k: Any = range(1, 10)
    covariance: Any = "auto"
    df: float | None = None
    prior: Hierarchical | Conjugate | FraleyRaftery | None = DEFAULT_PRIOR
    concentration: Any = 1.0
    resolution: Any = "auto"
    limits: Any = "auto"
    standardize: Any = "auto"
    df_prior: Any = (DF_SHAPE, DF_RATE)

    title = "Student t mixture"

    def __post_init__(self) -> None:
        super().__post_init__()
        values = arguments.frozen_array("df_prior", self.df_prior, 1)
        if np.shape(values) != (2,) or values[0] < 1 or values[1] <= 0:
            raise InputError(
                f"df_prior must be a shape from 1 up and a positive rate, not {values}."
            )
        arguments.settle(self, df_prior=values)
        if self.df is None:
            return
        if isinstance(self.df, float) and self.df == np.inf:
            raise InputError("With df=inf the components are normal. Use GaussianMixture.")
        arguments.settle(self, df=arguments.number("df, if not None,", self.df))

    def plain_family(self, structure: str) -> "StudentFamily":
        return StudentFamily(structure, self.df, self.prior, self.df_prior)


@dataclass(frozen=True)
class StudentFamily(EllipticalFamily):
    """Student t components, as Gaussians whose precision is scaled by each row's latent weight."""

    name: str  # the name of the structure
    df: float | None
    declared_prior: Any = field(compare=False)
    df_prior: tuple[float, float] = field(compare=False)

    trimmed_starts = True

    def fewest_rows(self, parameters: Callable[[], Parameters]) -> Any:
        """With under 1 + d / df rows, a narrowing peak gains more on one than the rest lose."""
        found = parameters()
        k, d = found["means"].shape[-2:]
        return np.maximum(1 + d / found["df"], 1.5) if self.df is None and k > 1 else 1.5

    @property
    def normal(self) -> Any:
        """The family of a row given its latent weight."""
        return normal_family(self.name, self.declared_prior)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {**self.normal.parameters, "df": Parameter(monitored=self.df is None)}

    @property
    def reports_moments(self) -> bool:
        return False

    def hyperparameters(self, data: Data, k: int) -> Hyperparameters:
        if self.df is not None and self.df > _NEARLY_NORMAL:
            return Hyperparameters(self.normal.hyperparameters(data, k), self.df)
        return Hyperparameters(heavy_tailed_values(self.normal, data, k), self.df, *self.df_prior)

    def prior(self, hyper: Hyperparameters, components: Any) -> Parameters:
        from mixpyro.models.student.model import prior

        return prior(self.normal, hyper, components)

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.student.model import distribution

        return distribution(parameters)

    def init(self, hyper: Hyperparameters, partition: Partition) -> dict[str, Any]:
        values = self.normal.init(hyper.normal, partition)
        return values if self.df else values | {"df": np.full(len(partition.counts), FIRST_DF)}

    def n_parameters(self, k: int, d: int) -> int:
        return self.normal.n_parameters(k, d) + (0 if self.df else k)

    def site_values(self, hyper: Hyperparameters, parameters: Parameters) -> dict[str, Any]:
        values = self.normal.site_values(hyper.normal, parameters)
        return values if self.df else values | {"df": parameters["df"]}

    def average(self, draws: Parameters) -> Parameters:
        return self.normal.average(draws)

    def aligned(self, parameters: Parameters, reference: Parameters | None) -> Parameters:
        return self.normal.aligned(parameters, reference)

    def anchor(self, parameters: Parameters, rows: float) -> Any:
        return self.normal.anchor(parameters, rows)

    def summary_rows(self, parameters: Parameters) -> dict[str, np.ndarray]:
        return {"df": parameters["df"]}

    def marginal(self, parameters: Parameters, column: int) -> Any:
        from scipy import stats

        scales = np.sqrt(parameters["covariances"][:, column, column])
        return stats.t(parameters["df"], parameters["means"][:, column], scales)

    def variances(self, parameters: Parameters) -> np.ndarray:
        df = parameters["df"][..., None]
        with np.errstate(divide="ignore"):
            return self.normal.variances(parameters) * df / np.maximum(df - 2, 0.0)

    def latent_weights(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        ((_, z, _),) = whitened(parameters, x)
        df = parameters["df"][:, None]
        return ((df + z.shape[-1]) / (df + np.square(z).sum(axis=-1))).T

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        from mixpyro.models.student.em import StudentUpdates

        normal = self.normal.exact_updates(
            data, {k: one and one.normal for k, one in hypers.items()}
        )
        return StudentUpdates(normal, self.df, hypers[min(hypers)])

    def variational_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.student.em import StudentPosterior

        normal = self.normal.variational_updates(data, hyper.normal)
        return normal if isinstance(normal, str) else StudentPosterior(normal, self.df)

    def gibbs_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.student.gibbs import gibbs_updates

        normal = self.normal.gibbs_updates(data, hyper.normal)
        return normal if isinstance(normal, str) else gibbs_updates(normal, hyper)

    @property
    def assumes(self) -> Assumptions:
        return self.normal.assumes._replace(is_normal=False)

    def reported_hyperparameters(self, hyper: Hyperparameters) -> dict[str, Any]:
        of_df = {} if self.df else {"df_shape": hyper.df_shape, "df_rate": hyper.df_rate}
        return self.normal.reported_hyperparameters(hyper.normal) | of_df

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Hyperparameters:
        of_df = () if self.df else (saved["df_shape"], saved["df_rate"])
        return Hyperparameters(self.normal.saved_hyperparameters(data, saved), self.df, *of_df)

    def _standard_log_density(self, parameters: Parameters, z: np.ndarray) -> np.ndarray:
        df, d = parameters["df"][..., None], z.shape[-1]
        peak = log_peak(df / 2, d) - d / 2 * np.log(2 * np.pi)
        return peak - (df + d) / 2 * np.log1p(np.einsum("...j,...j->...", z, z) / df)

    def _standard_rows(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        half = parameters["df"][labels, None] / 2
        weights = np.maximum(rng.gamma(half) / half, np.finfo(float).tiny)
        return super()._standard_rows(parameters, labels, rng) / np.sqrt(weights)
