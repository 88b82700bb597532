"""The verdict on chains, from draws whose mixing is known."""

import re

import numpy as np
import pytest

from mixpyro.inference.reversible_jump.mixing import Goal, mixing_warnings
from mixpyro.results.jump.counts import round_trips, standard_error


def flipping(chance, draws=2000, seed=0):
    """Four chains that change between 2 and 3 with this probability at each draw."""
    rng = np.random.default_rng(seed)
    return 2 + (np.cumsum(rng.random((4, draws)) < chance, axis=1) + np.arange(4)[:, None]) % 2


def verdict(occupied, started_apart=True, lp=0.0, error=0.0, is_precise=True):
    """The warnings when K and, by default, the log posterior mix perfectly."""
    rng = np.random.default_rng(1)
    watched = {
        "k": 3 + rng.poisson(0.3, occupied.shape),
        "k_occupied": occupied,
        "lp": lp + rng.normal(size=occupied.shape),
    }
    goal = Goal(started_apart, is_precise=is_precise)
    found = mixing_warnings(watched, goal, k_varies=True, remedy=None, error=error)
    return " ".join(map(str, found))


def test_a_mixed_k_does_not_excuse_the_occupied_count_or_the_log_posterior():
    assert verdict(flipping(0.3)) == ""
    assert "k_occupied" in verdict(flipping(0.02))
    assert "disagree about the number of components with rows" in verdict(flipping(0))
    assert "for lp" in verdict(flipping(0.3), lp=np.arange(4)[:, None])


def test_a_large_error_counts_only_where_the_chains_chose_their_own_length():
    assert "error of 0.020, where the aim is 0.01" in verdict(flipping(0.3), error=0.02)
    assert verdict(flipping(0.3), error=0.02, is_precise=False) == ""


def test_one_count_is_certain_only_if_the_chains_started_apart():
    assert verdict(np.full((4, 2000), 3), started_apart=True) == ""
    assert "never moved from 3" in verdict(np.full((4, 2000), 3), started_apart=False)


@pytest.mark.parametrize("chance", [0.03, 0.01, 0.003])
def test_the_advised_draws_are_enough_and_not_many_times_too_many(chance):
    more = int(re.search(r"draws=(\d+), resume=fit", verdict(flipping(chance)))[1])
    assert verdict(flipping(chance, 2000 + more)) == ""
    assert more < 10 * 100 * (1 - chance) / chance  # ten times what gives 100 effective draws


def test_round_trips_are_counted_between_the_extreme_probable_values():
    chains = np.array([[2, 3, 4, 3, 2, 4, 4, 3, 2, 4] * 2, [4, 3, 4, 3, 4, 3, 2, 3, 4, 4] * 2])
    chains[1, 0] = 9
    assert round_trips(chains) == (2, 4, 5 + 2)
    assert round_trips(np.full((2, 10), 3)) is None


def test_the_error_covers_chains_that_disagree():
    events = flipping(0) == 3
    assert standard_error(events) >= events.mean(axis=1).std(ddof=1) / 2
