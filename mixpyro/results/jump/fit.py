"""The result of reversible jump."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.models.parameters import Parameters
from mixpyro.results.fit import Fit
from mixpyro.results.jump import counts, partitions
from mixpyro.results.jump.conditional import conditional_record
from mixpyro.results.record import Record

_INTERVAL = (0.05, 0.95)


class ReversibleJumpFit(Fit):
    """A posterior over the number of components, and over the mixture at each.

    The members of :class:`Fit` describe the most probable K, except that ``log_prob``, ``sample``
    and the marginals average over every K.
    """

    @property
    def k_posterior(self) -> pd.Series:
        """The posterior probability of each K that the prior allows."""
        return self.selection.set_index("k")["probability"]

    @property
    def k_posterior_error(self) -> pd.Series:
        """The Monte Carlo standard error of each probability in ``k_posterior``."""
        return self.selection.set_index("k")["error"]

    @property
    def k_occupied_posterior(self) -> pd.Series:
        """The posterior of the number of components that hold at least one row."""
        values = np.arange(1, max(self.model._k_prior) + 1)
        found = counts.frequencies(self._record.sample_stats["k_occupied"], values)
        return pd.Series(found, pd.Index(values, name="k_occupied"), name="probability")

    @property
    def k_draws(self) -> np.ndarray:
        """The kept values of K, (chains, draws)."""
        return self._record.draws["k"].copy()

    @property
    def moves(self) -> pd.DataFrame:
        """A table of how often each jump was ``tried`` and ``accepted`` after the warm-up.

        The counts are summed over all chains. ``failed`` counts the jumps that were rejected
        because their ratio was not a number.
        """
        stats, outcomes = self._record.sample_stats, ["tried", "accepted", "failed"]
        names = [name.removesuffix("_tried") for name in stats if name.endswith("_tried")]
        rows = [[stats[f"{name}_{outcome}"].sum() for outcome in outcomes] for name in names]
        table = pd.DataFrame(rows, pd.Index(names, name="move"), outcomes, dtype=int)
        return table.assign(rate=table["accepted"] / np.maximum(table["tried"], 1))

    def bayes_factor(self, k: int, other: int) -> float:
        """Return the Bayes factor of ``k`` against ``other``: posterior odds over prior odds."""
        table = self.selection.set_index("k")
        for count in (arguments.integer("k", k), arguments.integer("other", other)):
            if count not in table.index or table["probability"][count] == 0:
                raise InputError(
                    f"No draw has K = {count}, so its Bayes factor cannot be estimated. Fit again "
                    "with a prior on K that favours it, which leaves Bayes factors unchanged."
                )
        evidence = table["probability"] / table["prior"]
        return float(evidence[k] / evidence[other])

    def given(self, k: int, relabel: str = "allocations") -> Fit:
        """Return the fit given K, with its own parameters, labels, predictive density and plots.

        Parameters
        ----------
        k : int
            A number of components that the chains visited.
        relabel : "allocations" or "means"
            How components are matched from draw to draw. ``"allocations"`` matches those that
            hold the same rows (Stephens 2000). ``"means"`` sorts each draw by the first column's
            mean, as Zhang et al. (2004) do, which mixes up components that tie in that column.
        """
        return Fit(conditional_record(self._record, k, relabel))

    def parameter_summary(self, k: int | None = None, relabel: str = "allocations") -> pd.DataFrame:
        """Tabulate the posterior mean, s.d. and 90% interval of each weight, mean and s.d. given K.

        The default K is the most probable, and ``relabel`` is as in :meth:`given`.
        """
        draws = conditional_record(self._record, self.k if k is None else k, relabel).draws
        rows = {
            key: (values.mean(), values.std(), *np.quantile(values, _INTERVAL))
            for key, values in _scalars(draws, self._record)
        }
        index = pd.MultiIndex.from_tuples(rows, names=["component", "parameter", "column"])
        columns = ["mean", "sd", *(f"{level:.0%}" for level in _INTERVAL)]
        return pd.DataFrame(list(rows.values()), index, columns)

    def co_clustering(self, x: Any = None) -> np.ndarray:
        """Return the probability that two rows share a component, (n, n), averaged over all K.

        By default the rows are the fitted ones.
        """
        rows = self._record.table if x is None else self._rows(x)
        return partitions.co_clustering(self._record, np.asarray(rows.values))

    def partition(self) -> np.ndarray:
        """Return a partition of the rows, (n,), that agrees with the co-clustering over all K.

        It has a low expected Binder (1978) loss, and may have more or fewer groups than ``k``.
        """
        return partitions.point_partition(self._record)


def _scalars(draws: Parameters, record: Record) -> Iterator[tuple[tuple, np.ndarray]]:
    spreads = np.sqrt(record.family.variances(draws))
    for component in range(draws["weights"].shape[-1]):
        yield (component, "weight", ""), draws["weights"][..., component]
        for name, values in (("mean", draws["means"]), ("sd", spreads)):
            for at, column in enumerate(record.table.columns):
                yield (component, name, column), values[..., component, at]
