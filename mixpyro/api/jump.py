"""The result of reversible jump."""

from functools import cached_property

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.api.result import Fit
from mixpyro.results.jump import counts
from mixpyro.results.jump.counts import conditional_record


class ReversibleJumpFit(Fit):
    """A posterior over the number of components, and over the mixture at each.

    The members of :class:`Fit` describe the most probable K, except that ``log_prob``, ``sample``
    and the marginals average over every K. With a concentration under 0.1, as in the multiple-scale
    default, most of K is empty components. ``k``, ``selection`` and ``given`` then count only those
    that hold rows.
    """

    @property
    def k_posterior(self) -> pd.Series:
        """Each allowed K's probability, as the mean over the draws of P(K | partition)."""
        return self._k_table["probability"].copy()

    @property
    def k_posterior_error(self) -> pd.Series:
        """The Monte Carlo standard error of each probability in ``k_posterior``."""
        return self._k_table["error"].copy()

    @property
    def k_occupied_posterior(self) -> pd.Series:
        """The posterior of the number of components that hold at least one row."""
        values = np.arange(1, max(self.model.k_prior) + 1)
        found = counts.frequencies(self.record.sample_stats["k_occupied"], values)
        return pd.Series(found, pd.Index(values, name="k_occupied"), name="probability")

    @property
    def k_draws(self) -> np.ndarray:
        """The kept values of K, (chains, draws)."""
        return self.record.draws["k"].copy()

    @property
    def moves(self) -> pd.DataFrame:
        """A table of how often each jump was ``tried`` and ``accepted`` after the warm-up.

        The counts are summed over all chains. ``failed`` counts the jumps that were rejected
        because their ratio was not a number.
        """
        stats, outcomes = self.record.sample_stats, ["tried", "accepted", "failed"]
        names = [name.removesuffix("_tried") for name in stats if name.endswith("_tried")]
        rows = [[stats[f"{name}_{outcome}"].sum() for outcome in outcomes] for name in names]
        table = pd.DataFrame(rows, pd.Index(names, name="move"), outcomes, dtype=int)
        return table.assign(rate=table["accepted"] / np.maximum(table["tried"], 1))

    def bayes_factor(self, k: int, other: int) -> float:
        """Return the Bayes factor of ``k`` against ``other``: posterior odds over prior odds."""
        table = self._k_table
        for count in (arguments.integer("k", k), arguments.integer("other", other)):
            if count not in table.index or table["status"][count] == "unvisited":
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
        return Fit(conditional_record(self.record, k, relabel))

    def parameter_summary(self, k: int | None = None, relabel: str = "allocations") -> pd.DataFrame:
        """Tabulate the posterior mean, s.d. and 90% interval of each parameter given K.

        The default K is the most probable, and ``relabel`` is as in :meth:`given`.
        """
        return self.given(self.k if k is None else k, relabel).parameter_summary()

    @cached_property
    def _k_table(self) -> pd.DataFrame:
        if not counts.leads_with_occupied(self.record):
            return self.selection.set_index("k")
        occupied, details = self.record.sample_stats["k_occupied"], self.record.details
        given = details.get(counts.K_GIVEN_OCCUPIED)
        columns = counts.k_columns(self.k_draws, occupied, self.model.k_prior, given)
        return pd.DataFrame(columns).set_index("k")
