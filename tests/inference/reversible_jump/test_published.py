"""Known answers on real data and on the designs of Zhang et al. (2004)."""

import json

import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import GaussianMixture, ReversibleJump, SharedAxesMixture, priors
from mixpyro.inference.reversible_jump.moves import LIBRARY_MOVES, SCHEDULES
from tests.clusters import quiet_fit
from tests.inference.reversible_jump.support import REFERENCE, REPOSITORY, design, k_probabilities

pytestmark = pytest.mark.slow

ENZYME = REPOSITORY.parent / "shared/data/enzyme.csv"


@pytest.mark.parametrize("name", ["galaxy", "acidity", "enzyme"])
def test_the_posterior_of_k_is_that_of_nmix(name, float64, record_property):
    if name == "enzyme" and not ENZYME.exists():
        pytest.skip("The enzyme data cannot be redistributed.")
    x = pd.read_csv(ENZYME) if name == "enzyme" else mixpyro.datasets.load(name)
    # One short column has no library.
    rates = {move: rate for move, rate in SCHEDULES["auto"].items() if move not in LIBRARY_MOVES}
    found = k_probabilities(SharedAxesMixture(range(1, 31)), x, rates, error=0.004)
    miss = np.abs(found[:12] - REFERENCE["nmix_k_1_to_12"][name]).max()
    record_property("miss", str(miss))
    assert miss < 0.02


@pytest.mark.parametrize(
    ("number", "model"),
    [
        (5, GaussianMixture(range(1, 33), "VVV")),
        (4, GaussianMixture(range(1, 33), "VVV")),
        (4, SharedAxesMixture()),
    ],
    ids=["5-VVV", "4-VVV", "4-learned"],
)
@pytest.mark.covering("5-VVV")
def test_chains_from_one_and_from_twenty_five_components_agree(number, model, record_property):
    x, truth = design(number)
    fit = quiet_fit(x, model, ReversibleJump(chains=2, init_k=[1, 25]))
    low, high = (np.bincount(chain, minlength=33) / len(chain) for chain in fit.k_draws)
    record_property("modes", str([low.max(), high.max(), np.abs(low - high).max()]))
    assert low.argmax() == high.argmax() == len(truth["sizes"])
    assert np.abs(low - high).max() < 0.05


@pytest.mark.parametrize("number", [4, 5])
@pytest.mark.covering("5")
def test_the_papers_model_returns_the_weights_and_means_of_its_designs(number):
    x, truth = design(number)
    sizes = np.array(truth["sizes"])
    # Larger K would take most draws of design 5. The posterior at the true K is the same without.
    model = SharedAxesMixture(range(1, len(sizes) + 1), "sample", priors.Zhang())
    fit = quiet_fit(x, model, ReversibleJump(draws=1000, warmup=1000, chains=2, thin=5))
    # Two clusters of design 4 nearly tie in the first column, where ordering by it mixes them up.
    found = fit.given(len(sizes))
    errors = np.sqrt(np.diagonal(truth["covariances"], axis1=1, axis2=2) / sizes[:, None])
    np.testing.assert_allclose(found.weights, sizes / sizes.sum(), atol=0.01)
    assert np.abs((found.means - truth["means"]) / errors).max() < 4


@pytest.mark.parametrize(
    "model",
    [SharedAxesMixture(), GaussianMixture(range(1, 33))],
    ids=["shared-axes", "gaussian"],
)
def test_two_rounded_clusters_are_two(model, record_property):
    x = np.round(np.random.default_rng(0).normal(np.repeat([0, 6], 48)))
    fit = quiet_fit(x, model, ReversibleJump(chains=2, init_k=[1, 20]))
    record_property("p", str(fit.k_posterior[2]))
    assert [np.bincount(chain).argmax() for chain in fit.k_draws] == [2, 2]
    assert fit.hyperparameters["resolution"] == 1


def test_old_faithful_has_two_to_four_components(record_property):
    fit = quiet_fit(mixpyro.datasets.load("faithful"), GaussianMixture(), "reversible-jump")
    record_property("p", str([fit.k_posterior.round(2).tolist(), fit.converged]))
    assert fit.structure == "VVV"
    assert 2 <= fit.k <= 4


def test_iris_has_the_posterior_of_an_independent_sampler():
    case = json.loads((REPOSITORY / "tests/reference/posterior-of-k.json").read_text())["iris"]
    model = GaussianMixture(
        range(1, 21), "VVV", prior=priors.Conjugate(**case["prior"]), resolution=0
    )
    fit = mixpyro.fit(
        mixpyro.datasets.load("iris").select_dtypes("number"), model, "reversible-jump"
    )
    np.testing.assert_allclose(fit.k_posterior, case["k"], atol=0.03)
    np.testing.assert_allclose(fit.k_occupied_posterior, case["occupied"], atol=0.03)
    assert fit.converged and fit.diagnose().statistics["ess_bulk"]["k_occupied"] > 1000


@pytest.mark.exhaustive
def test_multiple_scale_chains_from_one_and_from_eight_components_find_three():
    """The second design needs far longer chains, which ``benchmarks.studies`` runs."""
    x = mixpyro.designs.arnaud(1).sample(0)[0]
    method = ReversibleJump(draws=500, warmup=500, chains=2, thin=6, init_k=[1, 8])
    fit = quiet_fit(x, mixpyro.MultiScaleMixture(), method)
    occupied = fit.record.sample_stats["k_occupied"]
    assert [np.bincount(chain).argmax() for chain in occupied] == [3, 3]
    assert fit.k == 3 == occupied.min()


def test_ten_separate_clusters_are_found_at_a_fixed_k():
    x, truth = design(4, 2)
    fit = mixpyro.fit(x, GaussianMixture(10, "VVI"), "reversible-jump")
    errors = np.sqrt(np.diagonal(truth["covariances"], 0, 1, 2).T / truth["sizes"]).T
    assert fit.converged
    np.testing.assert_array_less(np.abs(fit.means - truth["means"]), 4.5 * errors)
