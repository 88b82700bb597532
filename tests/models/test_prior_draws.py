"""Gaussian components drawn from the prior in NumPy, against the NumPyro model that defines it."""

import numpy as np
import pytest
from scipy import stats

import mixpyro
from mixpyro import priors
from mixpyro.models.common.structures import NAMES
from mixpyro.results import replicates
from tests.clusters import quiet_fit

pytestmark = pytest.mark.slow

IRIS = mixpyro.datasets.load("iris").iloc[:, :3]
DRAWS = 10_000
LEAST_P = 1e-4  # of about 200 tests, a false alarm in 2% of seeds


def features(draws):
    covariances, means = draws["covariances"], draws["means"]
    logs = np.log(np.diagonal(covariances, axis1=-2, axis2=-1))
    volumes = np.linalg.slogdet(covariances)[1]
    correlations = covariances[..., 0, 2] / np.exp((logs[..., 0] + logs[..., 2]) / 2)
    gaps = (means - IRIS.mean().to_numpy())[..., None]
    each = [logs[..., 0], logs[..., 1] - logs[..., 2], volumes, correlations, means[..., 2]]
    each.append((gaps * np.linalg.solve(covariances, gaps)).sum(axis=(-2, -1)))
    # The differences show what the two components share.
    return np.round([*(one[:, 0] for one in each), *(np.diff(one)[:, 0] for one in each)], 6)


@pytest.mark.parametrize(
    ("name", "prior"),
    [(name, priors.Hierarchical()) for name in NAMES] + [("VEV", priors.FraleyRaftery())],
)
@pytest.mark.covering("VII-*", "EVI-*", "VEE-*", "EEV-*", "VVV-*")
def test_the_components_have_the_programs_distribution(name, prior):
    record = quiet_fit(IRIS, mixpyro.GaussianMixture(2, name, prior=prior)).record
    hyper, rng = record.bound().hyper(2), np.random.default_rng(0)
    drawn = [hyper.sample(2, rng) for _ in range(DRAWS)]
    ours = {key: np.array([one[key] for one in drawn]) for key in drawn[0]}
    defined, _ = replicates.prior_draws(record, 2, DRAWS, 1)
    for found, expected in zip(features(ours), features(defined), strict=True):
        assert stats.ks_2samp(found, expected).pvalue > LEAST_P


def test_the_tables_have_the_programs_distribution_with_noise_and_k_unknown():
    model = mixpyro.GaussianMixture({1: 0.2, 4: 0.8}, "EII", noise=True, concentration=0.5)
    record = quiet_fit(IRIS, model).record
    ours = replicates.prior_tables(record, None, DRAWS, 2)
    _, defined = replicates.prior_draws(record, None, DRAWS, 2)
    for statistic in (lambda x: x[:, 0, 0], lambda x: np.linalg.norm(x[:, 0] - x[:, 1], axis=1)):
        assert stats.ks_2samp(statistic(ours), statistic(defined)).pvalue > LEAST_P
