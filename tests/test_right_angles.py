"""Standardising must not cost a component where the axes were at right angles in raw columns."""

import numpy as np
import pytest

import mixpyro
from mixpyro import MultiScaleMixture, ReversibleJump, SharedAxesMixture
from tests.clusters import quiet_fit

TURN = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
HEAVY = np.random.default_rng(0).standard_t([2, 3], (1500, 2)) * [1, 0.4] @ TURN
# The spreads of the two columns are unlike, and the clusters are long along different axes.
CROSSED = np.vstack(
    [
        centre + np.random.default_rng(at).normal(size=(size, 2)) * scales @ TURN
        for at, (centre, size, scales) in enumerate([(0, 900, [3, 0.5]), (20, 400, [0.3, 1.5])])
    ]
)


@pytest.mark.parametrize(
    ("kind", "x", "k"), [(MultiScaleMixture, HEAVY, 1), (SharedAxesMixture, CROSSED, 2)]
)
def test_the_divisors_are_learned_in_any_units(kind, x, k, tmp_path):
    assert quiet_fit(x, kind(range(1, 6), standardize=True), "variational").k > k
    fit, scaled = (quiet_fit(x * u, kind(range(1, 6)), "variational") for u in (1, [1e3, 0.1]))
    assert fit.k == scaled.k == k
    first, second = fit.model.standardize
    assert first / second == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(scaled.model.standardize, [1e3 * first, 0.1 * second], rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert mixpyro.load(tmp_path / "fit.nc").model == fit.model


def test_given_divisors_are_the_same_as_dividing():
    given = quiet_fit(CROSSED, mixpyro.GaussianMixture(2, "VII", standardize=[4, 0.5]))
    divided = quiet_fit(CROSSED / [4, 0.5], mixpyro.GaussianMixture(2, "VII"))
    np.testing.assert_allclose(given.means, divided.means * [4, 0.5], rtol=1e-6)


@pytest.mark.parametrize("given", [[1, 0], [1, 2, 3], [1, np.nan], "yes"])
def test_bad_divisors_are_refused(given):
    with pytest.raises(mixpyro.InputError, match="standardize"):
        mixpyro.fit(HEAVY, MultiScaleMixture(1, standardize=given))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "model"),
    [
        (CROSSED[::2], SharedAxesMixture(range(1, 5))),
        (np.random.default_rng(0).normal(np.arange(12).repeat(20) * 20.0), None),
        (np.random.default_rng(0).standard_t(2, 300), None),
    ],
    ids=["learned divisors", "a grown range", "a challenger"],
)
def test_a_chain_resumes_under_the_declaration_that_began_it(x, model):
    first = quiet_fit(x, model, ReversibleJump(draws=20, warmup=50, chains=1))
    assert first.model != (model or mixpyro.GaussianMixture())
    more = quiet_fit(x, model, ReversibleJump(draws=20, resume=first))
    assert more.model == first.model
    np.testing.assert_array_equal(more.k_draws[:, :20], first.k_draws)


def test_a_declaration_allows_only_what_it_leaves_open():
    grown = MultiScaleMixture(range(1, 30), standardize=[1, 2])
    assert MultiScaleMixture().allows(grown)
    assert not MultiScaleMixture(range(1, 11)).allows(grown)
    assert not MultiScaleMixture(standardize=True).allows(grown)
    assert not MultiScaleMixture(concentration=2.0).allows(grown)
    assert not SharedAxesMixture().allows(grown)
