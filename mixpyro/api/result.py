"""The result of a fit, whatever the model and the method."""

import os
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import MixpyroWarning
from mixpyro.api.groups import Groups
from mixpyro.api.profiles import Profiles
from mixpyro.data.limits import check_memory
from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.parameters import reported
from mixpyro.results import partitions
from mixpyro.results.adequacy import model_cautions
from mixpyro.results.imputation import as_given, imputed
from mixpyro.results.memberships import Memberships, own_labels, rows_for
from mixpyro.results.parameter_table import parameter_table
from mixpyro.results.record import Record


class Fit(Profiles):
    """A fitted mixture, as :func:`mixpyro.fit` and :func:`mixpyro.load` return it.

    Everything is a NumPy or pandas object in the units of the data, but for a family's own entries
    in ``parameters``. Known classes come first, and other components are ordered by the mean of
    the first column, then of the next. From a sampler, the parameters are relabelled posterior
    means at the most probable K. A member that does not apply to a fit raises ``AttributeError``.
    """

    @property
    def model(self) -> Model:
        """The model as declared."""
        return self.record.model

    @property
    def method(self) -> str:
        """The name of the method, such as ``"em"``."""
        return self.record.method

    @property
    def settings(self) -> dict[str, Any]:
        """The method's arguments."""
        return dict(self.record.settings)

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self.record.seed

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The prior's hyperparameters, including those set from the data, and each resolution."""
        return {name: np.copy(value)[()] for name, value in self.record.hyperparameters.items()}

    @property
    def limits(self) -> dict[str, tuple[float | None, float | None]]:
        """The floor and the ceiling of each column that is censored, found or given."""
        pairs = zip(self.columns, self.record.recording.limits.T.tolist(), strict=True)
        return {
            name: (low if low > -np.inf else None, high if high < np.inf else None)
            for name, (low, high) in pairs
            if np.isfinite([low, high]).any()
        }

    @property
    def k(self) -> int:
        """The number of components, not counting the noise."""
        return self.record.k

    @property
    def structure(self) -> str:
        """The name of the covariance structure."""
        return self.record.structure

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self.record.table.columns)

    @property
    def classes(self) -> np.ndarray:
        """The class of each component, after a fit with ``labels``, as in ``classes[fit.labels]``.

        Components beyond the known classes are called "new 1" and so on. Any noise comes last, as
        in ``predict_proba``.
        """
        if not (known := self.record.table.classes):
            raise AttributeError("This fit was given no labels, and so has no classes.")
        names = self.record.classes
        is_text = isinstance(known[0], str) or len(names) > len(known)
        return np.array(names, dtype=object if is_text else None)

    @property
    def n_rows(self) -> int:
        """The number of rows given."""
        return self.record.table.n

    @property
    def weights(self) -> np.ndarray:
        """The mixing weights, (K,). With ``noise_weight`` they add up to 1.

        With covariates they are averages over the fitted rows.
        """
        return self._parameter("weights")

    @property
    def noise_weight(self) -> float:
        """The weight of the uniform component, or 0 without one."""
        return float(self.record.parameters.get("noise_weight", 0.0))

    @property
    def means(self) -> np.ndarray:
        """The component means, (K, d). Under heavy tails they are the locations."""
        return self._parameter("means")

    @property
    def covariances(self) -> np.ndarray:
        """The covariances, (K, d, d). Under heavy tails they are the finite scale matrices."""
        return self._parameter("covariances")

    @property
    def axes(self) -> np.ndarray:
        """Each component's axes as columns, (K, d, d), where the model has them."""
        return self._parameter("axes")

    @property
    def scales(self) -> np.ndarray:
        """The scale along each axis, (K, d). For a Gaussian it is the standard deviation."""
        return self._parameter("scales")

    @property
    def loadings(self) -> np.ndarray:
        """Under a factor structure, each column's loading on each factor, (K, d, q).

        In the units of the unique standard deviations the factors are orthogonal, the strongest
        comes first, and the loadings of each have a positive sum.
        """
        return self._parameter("loadings")

    @property
    def unique_variances(self) -> np.ndarray:
        """Under a factor structure, the variance that the factors leave in each column, (K, d)."""
        return self._parameter("unique_variances")

    @property
    def tail_weights(self) -> np.ndarray:
        """Half the Student degrees of freedom along each axis, (K, d). Small means heavy."""
        return self._parameter("tail_weights")

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each Student t component, (K,). Small means heavy."""
        return self._parameter("df")

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The weights and every parameter that the family declares, each with K rows."""
        return {name: self._parameter(name) for name in reported(self.record.family.parameters)}

    @property
    def variances(self) -> np.ndarray:
        """Each component's true variance in each column, (K, d). Heavy tails may make it inf."""
        return self.record.family.variances(self.record.parameters)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The relabelled draws of the weights and the parameters, with leading axes (chain, draw).

        Reversible jump adds ``k``. Its components are in no order, and those beyond a draw's K have
        weight 0, so use ``given(k).draws`` for anything that names a component.
        """
        return {
            name: values.copy()
            for name, values in self._with_draws("draws").draws.items()
            if name != "noise_log_density"
        }

    @cached_property
    def labels(self) -> np.ndarray:
        """The most probable component of each row, (n,), or -1 for noise.

        A row whose class was given keeps it. ``predict`` judges rows by their values alone.
        """
        return own_labels(self.record).astype(int)

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """The probability that each row's label is wrong, (n,)."""
        return self._rows_or_own(None).map_rows(self._memberships.uncertainty)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the reported parameters, with no prior.

        It is the sum of ``log_prob`` over the rows. A labelled row contributes the joint density of
        its values and its class.
        """
        return self.record.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the method met its stopping rule or, for a sampler, its diagnostics."""
        return self.record.converged

    @property
    def trace(self) -> np.ndarray:
        """The objective at each iteration: the log posterior, or the free energy.

        The free energy is the evidence lower bound (ELBO). After NUTS this is the log posterior
        at each draw, averaged over the chains.
        """
        return self.record.trace.copy()

    @property
    def selection(self) -> pd.DataFrame:
        """A table with a row for each candidate that was considered.

        Every method gives ``covariance``, ``k``, ``n_parameters``, ``status``, ``chosen`` and
        ``score``, which is its criterion on the scale of a log probability, plus log p(K).
        """
        return self.record.selection.copy()

    @property
    def warnings(self) -> tuple[MixpyroWarning, ...]:
        """The warnings that the fit issued, and then the cautions from checks against rows."""
        cautions = (MixpyroWarning(text, code="misfit") for text in model_cautions(self.record))
        return *self.record.warnings, *cautions

    def predict(self, x: Any, *, errors: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the most probable component of each row of ``x``, (n,), or -1 for noise.

        ``errors`` are those of these rows, as in :func:`fit`. Without them the rows are exact. A
        fit with ``covariates`` needs them here too, unless they are columns of ``x``.
        """
        return rows_for(self.record, x, errors, covariates).map_rows(self._memberships.labels)

    def predict_proba(self, x: Any, *, errors: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the membership probabilities, (n, K), with one more column for any noise.

        After a sampler they are averages over up to 1,000 relabelled draws, so they carry the doubt
        about the parameters. ``labels``, ``predict`` and ``uncertainty`` follow from them.
        """
        return rows_for(self.record, x, errors, covariates).map_rows(
            self._memberships.probabilities
        )

    def log_prob(self, x: Any, *, errors: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the log density at each row, (n,). A sampler's is the posterior predictive.

        A cell at a limit counts by its probability, and a coarsely rounded one by its probability
        over its width.
        """
        record, rows = self.record, rows_for(self.record, x, errors, covariates)
        if record.table.predictors and record.predicts_from_draws:
            draws = predictive.flattened(record.draws)
            return rows.map_rows(partial(predictive.log_mean_density, record.observed, draws))
        mixture = record.predictive_mixture()
        return rows.map_rows(partial(predictive.log_density, record.observed, mixture))

    def latent_weights(self, x: Any = None) -> np.ndarray:
        """Return each row's expected latent weight in its most probable heavy-tailed component.

        The shape is (n,) for Student t components, and (n, d), one along each axis, for
        multiple-scale ones. A typical row has weights near 1, and an outlier has one near 0.
        """
        record = self.record
        if record.family.latent_weights(record.parameters, np.empty((0, record.table.d))) is None:
            raise AttributeError(f"This {self.model.title} has no latent weights.")
        return self._rows_or_own(x).map_rows(
            partial(self._memberships.latent_weights, record.parameters)
        )

    def impute(self, x: Any = None) -> Any:
        """Return ``x``, by default the fitted rows, with each missing cell at its expected value.

        A pandas frame or Series that is passed comes back as one. Anything else, and the default,
        gives an (n, d) array, or a frame if some categories are text. A missing category gets the
        most probable one.
        """
        return imputed(self.record, x, self._rows_or_own(x))

    def sample(self, n: int, seed: int | None = None, *, labels: bool = False) -> Any:
        """Draw ``n`` new rows, (n, d), in random order. A sampler's are posterior predictive.

        They have the fit's limits, and are neither rounded nor noisy. If some categories are text,
        they come as a frame.

        With ``labels=True``, return them and the component of each, which is -1 for noise. After
        reversible jump they then come from the most probable K alone, by the draws that
        ``predict_proba`` uses.
        """
        rng = np.random.default_rng(None if seed is None else arguments.integer("seed", seed, 0))
        n = arguments.integer("n", n, 0)
        check_memory(32 * n * (self.record.table.d + 1), f"Drawing {n:,} rows", "Ask for fewer.")
        record = self.record
        if arguments.flag("labels", labels) and record.samples_k:
            at_k = record.membership_draws
            record = replace(record, draws=at_k, predicts_from_draws=bool(at_k))
        mixture = record.predictive_mixture()
        drawn = predictive.drawn_labels(mixture, n, rng)
        rows = predictive.simulate(record.observed, record.noise_box, mixture, drawn, rng)
        if labels and record.predicts_from_draws:
            pooled = np.nonzero(record.draws["weights"] > 0)[-1]
            drawn = np.append(pooled, predictive.NOISE_LABEL)[drawn]
        rows = as_given(record.table, rows)
        return (rows, drawn) if labels else rows

    def marginal_density(self, values: Any, column: int | str = 0) -> np.ndarray:
        """Return the density of one column at ``values``, with the others integrated out."""
        from mixpyro.results import marginals

        values = marginals.as_numbers(self.record.table, values, column, are_ordered=False)
        return marginals.density(self.record, values, column)

    def cdf(self, values: Any, column: int | str = 0) -> np.ndarray:
        """Return the distribution function of one column at ``values``."""
        from mixpyro.results import marginals

        marginals.as_numbers(self.record.table, values, column, are_ordered=True)
        return marginals.cdf(self.record, values, column)

    def quantile(self, probabilities: Any, column: int | str = 0) -> np.ndarray:
        """Return the quantiles of one column at ``probabilities``."""
        from mixpyro.results import marginals

        marginals.as_numbers(self.record.table, probabilities, column, are_ordered=True)
        return marginals.quantile(self.record, probabilities, column)

    def parameter_summary(self) -> pd.DataFrame:
        """Tabulate the mean, s.d. and 90% interval of each component's parameters over the draws.

        They are its weight, and its mean and s.d. in each column. Under heavy tails they are its
        location, scale and degrees of freedom.
        """
        return parameter_table(self._with_draws("parameter_summary"))

    def co_clustering(self, x: Any = None) -> np.ndarray:
        """Return the probability that two rows share a component, (n, n), over all draws.

        By default the rows are the fitted ones. Any noise counts as one component.
        """
        record = self._with_draws("co_clustering")
        return partitions.co_clustering(record, self._rows_or_own(x))

    def partition(self) -> np.ndarray:
        """Return a partition of the rows, (n,), that agrees with the co-clustering.

        It has a low expected Binder (1978) loss, and may have more or fewer groups than ``k``.
        """
        return partitions.point_partition(self._with_draws("partition"))

    def groups(self, n: int | None = None) -> Groups:
        """Merge the components into ``n`` groups, or by default into a suggested number.

        A skewed or flat group takes several components. The pair that overlaps most merges first,
        and two known classes last. The fit itself does not change.
        """
        return Groups(self.record, n)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        resample: str = "multinomial",
        seed: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> "Fit":
        """Return this point fit with draws, which are refits to resampled rows.

        Each refit starts from the fitted values, keeps K and the structure, and is relabelled to
        match. ``parameter_summary``, ``plot("parameters")`` and ``to_arviz`` then give intervals.
        A variational fit is first taken to the nearest mode by EM.

        Parameters
        ----------
        replicates : int
            The number of refits. One in which a component vanishes counts, and one that breaks
            down is left out.
        resample : "multinomial" or "dirichlet"
            Draw rows with replacement, or give each a positive random weight. The latter is the
            weighted likelihood bootstrap, which is safer when a component has few rows.
        seed : int, optional
            By default the fit's own.
        progress, executor
            As in :func:`fit`.
        """
        from mixpyro.api import resampling

        run = resampling.Run.checked(self.seed if seed is None else seed, progress, executor)
        return Fit(resampling.bootstrap(self.record, replicates, resample, run))

    def bootstrap_test(
        self,
        k: Any = None,
        replicates: int = 199,
        *,
        seed: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> pd.DataFrame:
        """Test K components against K + 1 by the parametric bootstrap (McLachlan 1987).

        The table has a row for each K, with twice the log-likelihood ratio of the two modes as its
        ``statistic``, and its ``p_value``. A small one says that K components are too few. The
        structure is the fit's own. ``against`` is K + 1, and ``replicates`` counts the simulated
        tables that had a sound fit.

        Parameters
        ----------
        k : int or list of int, optional
            Each K to test. By default the fit's own, and one fewer.
        replicates : int
            The tables to simulate for each K. The least p-value is 1 / (replicates + 1).
        seed, progress, executor
            As in :meth:`bootstrap`.
        """
        from mixpyro.api import resampling

        run = resampling.Run.checked(self.seed if seed is None else seed, progress, executor)
        return resampling.bootstrap_test(self.record, k, replicates, run)

    def summary(self) -> str:
        """Return a summary in words, with tables of the components and the best candidates."""
        from mixpyro.results.summary import summary

        return summary(self.record)

    def diagnose(self) -> Any:
        """Return a plain-language account of what the checks found, and of what to try."""
        from mixpyro.results.diagnosis import diagnose

        return diagnose(self.record)

    def plot(self, kind: str = "classification", **options: Any) -> Any:
        """Draw a plot and return its matplotlib figure.

        An unknown ``kind`` raises an error that lists the kinds that this fit offers.
        """
        from mixpyro.results.plots import plot

        return plot(self.record, kind, **options)

    def to_arviz(
        self,
        *,
        k: int | None = None,
        log_likelihood: bool | None = None,
        predictive: bool | None = None,
        prior: bool = False,
        column: int | str | None = None,
    ) -> Any:
        """Return the draws as a tree that the installed ArviZ accepts.

        ``sample_stats`` has ``lp`` and ``acceptance_rate``, and after NUTS also ``diverging``,
        ``energy``, ``step_size``, ``n_steps``, ``tree_depth`` and ``reached_max_treedepth``.
        ``log_prior`` has each site after NUTS, and ``k`` and ``components`` after reversible jump.
        ``constant_data`` has any ``known_component``, ``errors`` and ``covariates``, and a
        ``sample_weight`` that is not written out as repeated rows. Known classes label ``cluster``.

        Parameters
        ----------
        k : int, optional
            After reversible jump, export the relabelled components at this K, in chains that are
            cut to equal length.
        log_likelihood, predictive : bool, optional
            Include the pointwise log-likelihood, and posterior predictive draws. By default
            each is included when it is small.
        prior : bool
            Include 500 prior and prior predictive draws.
        column : int or str, optional
            Keep one column of the observed and predicted rows, as LOO-PIT and ArviZ's interval
            plots require. The log-likelihood is still that of whole rows.
        """
        from mixpyro.results.arviz_export import to_arviz

        groups = {"log_likelihood": log_likelihood, "predictive": predictive, "prior": prior}
        return to_arviz(self.record, k=k, column=column, **groups)

    def save(self, path: str | os.PathLike[str], rows: bool = False) -> None:
        """Write the fit to one netCDF file, which :func:`mixpyro.load` and ArviZ open.

        The file holds the fitted rows only with ``rows=True``. It replaces an earlier saved fit,
        but no other file.
        """
        from mixpyro.results.storage import write

        write(self.record, path, arguments.flag("rows", rows))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the answer, its plots and its warnings.

        It needs the fitted rows, and shows them. It replaces an earlier report, but no other file.
        """
        from mixpyro.api.report import write

        write(self.record, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from mixpyro.results.summary import summary_html

        return summary_html(self.record)

    def _parameter(self, name: str) -> np.ndarray:
        if name not in self.record.parameters:
            raise AttributeError(f"This {self.model.title} ({self.structure}) has no {name}.")
        return np.array(self.record.parameters[name])

    def _rows_or_own(self, x: Any) -> Table:
        return self.record.table.labelled if x is None else rows_for(self.record, x)

    @property
    def _memberships(self) -> Memberships:
        return Memberships.of(self.record)

    def _with_draws(self, member: str) -> Record:
        if not self.record.draws:
            raise AttributeError(
                f'A fit by "{self.method}" has no draws, and so no {member}. Use '
                'fit.bootstrap(), or a method such as "nuts".'
            )
        return self.record
