"""The guard against candidates that lead only through tied values."""

import numpy as np

from mixpyro import GaussianMixture
from mixpyro.data.intake import as_table
from mixpyro.inference.selection import ahead_by_ties


def moments(*groups):
    return {
        "weights": np.array([len(rows) for rows in groups]) / sum(map(len, groups)),
        "means": np.array([rows.mean(axis=0) for rows in groups]),
        "covariances": np.array([np.cov(rows.T) + np.diag([0, 0, 1 / 24]) for rows in groups]),
    }


def set_aside(x, leader, rival):
    bound = GaussianMixture(covariance="VVV", resolution=[0, 0, 1]).bind(as_table(x))[0]
    return ahead_by_ties(bound, np.array([1.0, 0.0]), [leader, rival].__getitem__)


def test_a_leader_with_a_component_on_each_value_is_set_aside():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(200, 2)), rng.integers(2, size=200)])
    assert set_aside(x, moments(x[x[:, 2] == 0], x[x[:, 2] == 1]), moments(x)) == [0]


def test_a_rounded_total_of_other_columns_is_no_tie():
    parts = np.random.default_rng(0).normal(0, 5, (200, 2))
    x = np.column_stack([parts, parts.sum(axis=1).round()])
    blurred = moments(x)
    blurred["covariances"][0, 2, 2] += 1
    assert set_aside(x, moments(x), blurred) == []
