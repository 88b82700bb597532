"""The results of Fraley and Raftery (2005), from their own starts."""

import contextlib
import itertools

import numpy as np
import pytest
from scipy import stats

import mixpyro
from benchmarks.studies import fraley_raftery as study
from mixpyro import EM, GaussianMixture, InputError, priors
from tests.mclust import PRIORS, reference, table

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")


def chained_bic(name, prior):
    """E starts from the equal-variance hierarchy, and V from the fitted E."""
    x, starts = table(name), reference("paper")["univariate"][name]["start"]
    found = {}
    for k in range(1, 10):
        init = np.array(starts.get(str(k), np.ones(len(x))))
        for structure in "EV":
            # mclust stops at a gain of 1e-5 of the log-likelihood, which is about this per row.
            method = EM(init=init, tol=1e-5 * (2.5 if name == "galaxy" else 1.2))
            try:
                init = mixpyro.fit(x, GaussianMixture(k, structure, prior=PRIORS[prior]), method)
            except InputError:
                continue
            found[structure, k] = init.selection["bic"].item()
    return found


@pytest.mark.parametrize(("prior", "k"), [("no_prior", 6), ("prior", 3)])
def test_galaxy(prior, k):
    found, theirs = chained_bic("galaxy", prior), reference("paper")["univariate"]["galaxy"][prior]
    assert max(found, key=found.get) == ("V", k)
    assert found["V", k] == pytest.approx(theirs["V"][k - 1], abs=0.05)


def test_three_components_set_apart_the_middle_galaxies_and_one_normal_describes_them():
    everything, middle = study.galaxies().values()
    fit = mixpyro.fit(everything, GaussianMixture(prior=priors.FraleyRaftery()), EM("hierarchical"))
    assert everything[fit.labels == 1].equals(middle)
    assert [round(study.normality_p_value(x), 3) for x in (everything, middle)] == [0.005, 0.254]


def test_acidity_variance_collapses_without_the_prior():
    paper, x = reference("paper"), table("acidity")
    init = np.array(paper["univariate"]["acidity"]["start"]["5"])
    model = GaussianMixture(5, "V", prior=None)
    for iteration, variances in paper["acidity_variance_trace"].items():
        method = EM(init=init, tol=0, max_iter=int(iteration))
        if variances[0] is None:
            with pytest.raises(InputError, match="singular"):
                mixpyro.fit(x, model, method)
        else:
            ours = mixpyro.fit(x, model, method).covariances.ravel()
            np.testing.assert_allclose(np.sort(ours), np.sort(variances), rtol=1e-5)


def test_every_acidity_cell_fits_with_the_prior():
    found = chained_bic("acidity", "prior")
    assert len(found) == 18
    assert np.isfinite(list(found.values())).all()
    assert max(found, key=found.get) == ("E", 2)


def test_the_prior_adds_the_ninth_enzyme_component_and_changes_no_choice():
    plain, regularised = (chained_bic("enzyme", prior) for prior in ("no_prior", "prior"))
    assert regularised.keys() - plain.keys() == {("V", 9)}
    assert [max(found, key=found.get) for found in (plain, regularised)] == [("V", 2)] * 2


def test_trees_has_two_components():
    model = GaussianMixture(covariance=study.STRUCTURES, prior=priors.FraleyRaftery())
    fit = mixpyro.fit(table("trees"), model, EM(init="hierarchical"))
    theirs = reference("bic")["datasets"]["trees"]["tight"]["prior"]["winner"]
    assert (fit.structure, fit.k) == (theirs["model"], 2)
    assert fit.selection["bic"].max() == pytest.approx(theirs["bic"], abs=1e-2)


@pytest.mark.parametrize("prior", ["no_prior", "prior"])
def test_trees_among_the_six_structures_that_have_their_prior(prior):
    """Each varying structure starts from its equal one. Without a prior the paper has K = 5."""
    found = {}
    for k, pair in itertools.product(range(1, 10), ("EII VII", "EEI VVI", "EEE VVV")):
        init = "hierarchical"
        for structure in pair.split():
            model = GaussianMixture(k, structure, prior=PRIORS[prior])
            with contextlib.suppress(InputError):
                init = mixpyro.fit(table("trees"), model, EM(init))
                found[structure, k] = init.selection["bic"].item()
    assert max(found, key=found.get) == ("VVV", 2)
    assert (("VVV", 6) in found) == (prior == "prior")


@pytest.mark.parametrize(
    ("prior", "theirs"),
    [
        ("no_prior", {(2, "VVV"): -535.7004, (2, "EEV"): -537.1169, (4, "EEV"): -539.1176}),
        ("prior", {(3, "EEV"): -547.1271, (4, "EEE"): -549.2119, (1, "EEE"): -552.7922}),
    ],
)
def test_trees_from_the_raw_columns(prior, theirs):
    """The best three of mclust 6.1.3, started from hc(trees, "VVV", use = "VARS")."""
    bic = study.trees_bic(PRIORS[prior], "raw columns").stack()
    assert bic.max() == pytest.approx(max(theirs.values()), abs=0.05)
    assert bic[list(theirs)].to_dict() == pytest.approx(theirs, abs=0.05)


def test_a_vanished_cell_takes_the_last_fitted_likelihood():
    model = GaussianMixture(covariance="EVI", prior=priors.FraleyRaftery())
    selection = mixpyro.fit(table("trees"), model, EM(init="hierarchical")).selection
    vanished = selection["status"] == "vanished"
    assert vanished.any()
    carried = selection["log_likelihood"].mask(vanished).ffill()
    np.testing.assert_allclose(
        selection["bic"], 2 * carried - selection["n_parameters"] * np.log(31)
    )


@pytest.mark.parametrize("structure", ["EEV", "VEV"])
def test_one_rotated_component_predicts_with_its_correlations(structure):
    x = mixpyro.datasets.load("faithful")
    fit = mixpyro.fit(
        x, mixpyro.GaussianMixture(1, structure, prior=mixpyro.priors.FraleyRaftery())
    )
    expected = stats.multivariate_normal(fit.means[0], fit.covariances[0]).logpdf(x)
    np.testing.assert_allclose(fit.log_prob(x), expected, rtol=1e-10)
