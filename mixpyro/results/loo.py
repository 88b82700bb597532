"""ArviZ's leave-one-out cross-validation (Vehtari et al. 2017), for weighted and long tables."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import flattened
from mixpyro.results import arviz_calls


class Loo(NamedTuple):
    """The result of leave-one-out cross-validation.

    A row of weight w counts as w rows, each of which is left out in turn.
    """

    pointwise: np.ndarray  # each row's log density given the others
    counts: np.ndarray  # how often each row counts
    effective_parameters: float
    unreliable: int  # the number of rows whose importance weights have too heavy a tail

    @property
    def elpd(self) -> float:
        """The expected log predictive density, summed over the rows."""
        return float(self.counts @ self.pointwise)

    def standard_error(self, rival: "Loo | None" = None) -> float:
        """Return the standard error of ``elpd``, or of its lead over a rival on the same rows."""
        terms = self.pointwise if rival is None else self.pointwise - rival.pointwise
        return float(np.sqrt(self.counts @ (terms - np.average(terms, weights=self.counts)) ** 2))


def leave_one_out(observed: Observed, draws: Parameters, table: Table) -> Loo:
    flat = flattened(draws)
    x, counts = table.labelled.counted_rows

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        log_densities = predictive.log_density(observed, flat, rows)
        kept_in = logsumexp(log_densities, axis=0) - np.log(len(log_densities))
        return np.column_stack([kept_in, *arviz_calls.pointwise_loo(log_densities)])

    kept_in, left_out, is_unreliable = predictive.in_chunks(of_chunk, x, len(flat["weights"])).T
    return Loo(left_out, counts, float(counts @ (kept_in - left_out)), int(is_unreliable.sum()))
