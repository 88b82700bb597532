"""The list of moves: what one more entry adds, and what it must leave alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mixpyro import GaussianMixture, ReversibleJump, priors
from mixpyro.inference.reversible_jump import moves
from mixpyro.inference.reversible_jump.moves import MOVES, SCHEDULES
from mixpyro.inference.reversible_jump.state import Jump, Move, proposes_growth
from mixpyro.inference.reversible_jump.sweep import sweep
from tests.clusters import quiet_fit
from tests.inference.reversible_jump.support import REFERENCE, sampler_of

pytestmark = pytest.mark.slow

CASE = REFERENCE["exact"][1]
X, PRIOR = np.array(CASE["x"]), priors.Conjugate(**CASE["conjugate_prior"])
MODEL = GaussianMixture(range(1, 6), "VVV", prior=PRIOR, concentration=1.0, resolution=0)
PAPERS_K = "3224253135332454455544533211111123452345"


def always_rejected(stream, target, chain, x):
    grows, _ = proposes_growth(stream, target, chain)
    return Jump(grows, True, jnp.where(grows, -jnp.inf, jnp.inf), lambda: chain)


TOY = Move("toy", ("sprout", "wilt"), always_rejected)


def test_no_name_is_used_twice():
    assert len({move.name for move in MOVES}) == len(MOVES)
    directions = [name for move in MOVES for name in move.directions]
    assert len(set(directions)) == len(directions)


def test_the_papers_schedule_keeps_its_random_numbers():
    fit = quiet_fit(X, MODEL, ReversibleJump(40, 0, 1, 5, "paper", init_k=3))
    assert "".join(map(str, fit.k_draws[0])) == PAPERS_K


def test_a_new_move_is_tallied_by_name(monkeypatch):
    monkeypatch.setattr(moves, "MOVES", [*MOVES, TOY])
    monkeypatch.setitem(SCHEDULES, "playful", {"toy": 2.0, "near": 1.0})
    found = quiet_fit(X, MODEL, ReversibleJump(20, 5, 1, 3, "playful")).moves
    assert list(found.index) == ["blind_split", "near_merge", "sprout", "wilt"]
    assert found["tried"][["sprout", "wilt"]].sum() == 2 * 20 * 3
    assert list(found["accepted"] > 0) == [True, True, False, False]


def test_a_new_move_changes_only_the_schedules_that_name_it(monkeypatch, float64):
    def program(schedule):
        sampler = sampler_of(MODEL, X, schedule)
        chain = sampler.start(2, np.random.default_rng(0))
        target = sampler.target(len(chain.active))
        # A fresh partial is traced anew.
        return str(jax.make_jaxpr(partial(sweep))(target, schedule, chain))

    released = program(SCHEDULES["paper"])
    for place in (0, 3, len(MOVES)):
        monkeypatch.setattr(moves, "MOVES", [*MOVES[:place], TOY, *MOVES[place:]])
        assert program(SCHEDULES["paper"]) == released
    assert program(SCHEDULES["paper"] | {"toy": 0.0}) != released
