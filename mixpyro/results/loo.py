"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al. 2017)."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mixpyro.data.table import Table
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters
from mixpyro.results import arviz_calls, mixture
from mixpyro.results.mixture import flattened

LARGEST_PARETO_K = 0.7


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


def leave_one_out(family: Family, draws: Parameters, table: Table) -> Loo:
    flat = flattened(draws)
    x, counts = table.labelled.counted_rows

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        log_densities = mixture.log_density(family, flat, rows).T
        log_weights, shapes = arviz_calls.smoothed_log_weights(-log_densities)
        left_out = logsumexp(log_weights + log_densities, axis=1)
        kept_in = logsumexp(log_densities, axis=1) - np.log(log_densities.shape[1])
        return np.column_stack([left_out, kept_in, shapes])

    left_out, kept_in, shapes = mixture.in_chunks(of_chunk, x, len(flat["weights"])).T
    unreliable = int((shapes > LARGEST_PARETO_K).sum())
    return Loo(left_out, counts, float(counts @ (kept_in - left_out)), unreliable)
