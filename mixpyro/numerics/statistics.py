"""The sums and statistics that a pass over the rows returns."""

from typing import Any, NamedTuple

import numpy as np


class SufficientStatistics(NamedTuple):
    """The counts, means and scatters of the groups of a hard or soft partition of the rows.

    Attributes
    ----------
    counts : array of shape (K,)
        The summed weight of each group's rows.
    means : array of shape (K, d)
        Their mean.
    scatters : array of shape (K, d, d)
        The sum of their outer products about that mean.
    """

    counts: Any
    means: Any  # less the table's centre, in all closed-form updates
    scatters: Any

    def rounded(self, rounding_variance: Any) -> "SufficientStatistics":
        """Add one rounding variance, (d,), for each row. A starting partition comes without it."""
        per_row = rounding_variance * np.eye(len(rounding_variance))
        return self._replace(scatters=self.scatters + self.counts[:, None, None] * per_row)


class Expectation(NamedTuple):
    """The result of an E-step, in which rho_ik is row i's unnormalised responsibility for k."""

    log_normaliser: Any  # the sum over rows of log sum_k rho_ik
    counts: Any  # (slots,) summed responsibilities
    statistics: Any  # whatever else the family's update needs


class Scores(NamedTuple):
    """The sums over the rows from which information criteria follow."""

    log_likelihood: Any  # without the correction for ties
    log_certainty: Any  # of the log of the largest responsibility
    entropy: Any  # of the entropy of the responsibilities


class TailSums(NamedTuple):
    """Sums over the rows, weighted by responsibility, that a step in the tail weights needs.

    Here v is a row's expected squared distance over (degrees of freedom x squared scale), and
    f = v / (1 + v). Each sum has the shape of the tail weights.
    """

    logs: Any  # of log(1 + v)
    first: Any  # of f
    second: Any  # of f^2
    third: Any  # of f^3
