"""A rough factor analysis of the whole table, which says how many factors are worth trying."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.scales import correlation
from mixpyro.data.table import Table
from mixpyro.models.common.structures import Factors, identified_factors

_ROUNDS, _LEAST_UNIQUE = 4, 1e-3


class FactorPilot(NamedTuple):
    """Its factors are those within the groups, and the directions that part the groups too."""

    q: int
    projection: np.ndarray  # (d, q) from centred rows to uncorrelated scores of variance 1


def factor_pilot(table: Table) -> FactorPilot:
    """Choose the count by the BIC of Tipping and Bishop's (1999) model, in the unique units."""
    d, rows, correlations = table.d, table.total, correlation(table.covariance)
    most = max(min(identified_factors(d), len(table.distinct_rows.values) // 3), 1)
    counts = np.arange(most + 1)
    costs = np.log(rows) * np.array([Factors(True, q).n_parameters(1, d) for q in range(most + 1)])
    unique = unique_variances(correlations, rows)
    for _ in range(_ROUNDS):
        roots = np.sqrt(unique)
        values, axes = np.linalg.eigh(correlations / roots / roots[:, None])
        values, axes = values[::-1].clip(_LEAST_UNIQUE), axes[:, ::-1]
        rest = np.cumsum(values[::-1])[::-1][counts] / (d - counts)
        fits = np.append(0.0, np.cumsum(np.log(values)))[counts] + (d - counts) * np.log(rest)
        q = int(np.argmin(rows * fits + costs))
        common = unique * (axes[:, :q] ** 2 @ (values[:q] - rest[q]))
        unique = np.maximum(1 - common, _LEAST_UNIQUE)
    units = roots * np.sqrt(np.diag(table.covariance))
    return FactorPilot(q, axes[:, :q] / np.sqrt(values[:q]) / units[:, None])


def unique_variances(covariance: np.ndarray, rows: float) -> np.ndarray:
    """Return each column's variance given the others, less what few rows explain by chance."""
    residuals = 1 / np.diag(np.linalg.inv(_ridged(correlation(covariance), rows)))
    return np.diag(covariance) * residuals


def _ridged(correlations: np.ndarray, rows: float) -> np.ndarray:
    share = np.clip(len(correlations) / rows, 1e-8, 1.0) ** 2
    return (1 - share) * correlations + max(share, 1e-12) * np.eye(len(correlations))
