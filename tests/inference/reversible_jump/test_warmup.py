"""What the warm-up puts in the library."""

import itertools

import numpy as np
import pytest

from mixpyro import GaussianMixture
from mixpyro.inference.reversible_jump import pilots
from mixpyro.inference.reversible_jump.library import Entry
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.inference.run import Run
from tests.inference.reversible_jump.support import sampler_of

X = np.r_[np.linspace(-1, 1, 20), np.linspace(9, 11, 20)]
LABELS = np.repeat([0, 1], 20)


def entry_of(x, labels):
    return Entry.of(labels, -((x - np.array([[0], [10]])) ** 2) / 50, np.zeros((2, 1)))


def test_an_entrys_probabilities_sum_to_one_over_the_partitions():
    entry = entry_of(X[::7], LABELS[::7])
    halves = [np.array([0, *rest]) for rest in itertools.product([0, 1], repeat=5) if any(rest)]
    assert np.exp([entry.log_probability(labels) for labels in halves]).sum() == pytest.approx(1)


@pytest.mark.parametrize(("k", "cuts"), [(range(1, 5), 3), (2, 0)])
def test_pilots_start_beside_a_partition_and_within_the_allowed_k(k, cuts):
    sampler = sampler_of(GaussianMixture(k, "VVV"), X, SCHEDULES["auto"])
    starts = pilots.nearby(sampler, [entry_of(X, LABELS)], 3, Run())
    to_upper, to_lower, *halved = (chain.labels[:40] for chain in starts)
    np.testing.assert_array_equal(to_upper, X > 0)
    np.testing.assert_array_equal(to_lower, X > 10)
    assert [sorted(np.bincount(labels)) for labels in halved] == [[10, 10, 20]] * cuts
