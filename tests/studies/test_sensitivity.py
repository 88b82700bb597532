"""The answer about K under other priors, and priors on K from SciPy."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mixpyro
from mixpyro import GaussianMixture, InputError, ReversibleJump, priors
from mixpyro.data.intake import as_table
from mixpyro.inference.reversible_jump import warmup
from mixpyro.studies.variants import variants
from tests.clusters import FAMILIES, two_clusters
from tests.inference.reversible_jump.support import REFERENCE
from tests.inference.reversible_jump.test_exact import enumerated

pytestmark = pytest.mark.slow

CASE, K = REFERENCE["exact"][1], range(1, 6)
X, PRIOR = np.array(CASE["x"]), CASE["conjugate_prior"]
MODEL = GaussianMixture(K, "VVV", prior=priors.Conjugate(**PRIOR), resolution=0)


@pytest.fixture(scope="module")
def found():
    with pytest.warns(mixpyro.MixpyroWarning):
        return mixpyro.sensitivity(X, MODEL, ReversibleJump(chains=2, warmup=100))


def test_every_default_row_is_the_exact_posterior_under_its_prior(found):
    def exact(k=dict.fromkeys(K, 1), delta=1, **factors):  # noqa: B008
        prior = PRIOR | {name: np.multiply(PRIOR[name], by) for name, by in factors.items()}
        return enumerated(X, prior, k, delta, [0, 0])

    expected = {
        "as declared": exact(),
        "scale x 0.25": exact(scale=0.25),
        "scale x 4": exact(scale=4),
        "shrinkage x 0.1": exact(shrinkage=0.1),
        "shrinkage x 10": exact(shrinkage=10),
        "concentration: 0.25": exact(delta=0.25),
        "concentration: 4": exact(delta=4),
        "k: 1 + Poisson(1)": exact({k: stats.poisson.pmf(k - 1, 1) for k in K}),
        "k: 1 / K": exact({k: 1 / k for k in K}),
    }
    assert list(found.table.index) == list(expected) and list(found.table.columns) == list(K)
    assert found.errors.max(axis=None) < 0.02
    misses = np.abs(found.table - np.array(list(expected.values())))
    assert (misses < 4 * found.errors + 0.001).all(axis=None)
    assert found.runs["reweighted"].tolist() == [False] * 7 + [True] * 2


@pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")
def test_a_fit_is_the_first_row_and_lends_its_library(monkeypatch, tmp_path):
    fit = mixpyro.fit(X, MODEL, ReversibleJump(warmup=200, chains=2))
    lent, revisited = [], warmup._revisited
    monkeypatch.setattr(warmup, "_revisited", lambda *a: (lent.append(a[1]), revisited(*a))[1])
    found = mixpyro.sensitivity(fit, vary={"scale": [4]})
    np.testing.assert_allclose(found.table.iloc[0], fit.k_posterior)
    assert [own.anchors.tolist() for own in lent] == [
        fit.record.details["library_anchors"].tolist()
    ]
    exact = enumerated(
        X, PRIOR | {"scale": 4 * np.array(PRIOR["scale"])}, dict.fromkeys(K, 1), 1, 0
    )
    assert (np.abs(found.table.iloc[1] - exact) < 4 * found.errors.iloc[1] + 0.001).all()

    fit.save(tmp_path / "fit.nc")
    again = mixpyro.sensitivity(mixpyro.load(tmp_path / "fit.nc", X), vary={"scale": [4]})
    np.testing.assert_array_equal(again.table, found.table)
    for words, arguments in {
        "load\\(path, x\\)": [mixpyro.load(tmp_path / "fit.nc")],
        "its own model": [fit, MODEL],
        "sensitivity\\(fit\\)": [X, fit],
        "must be too": [fit, None, "em"],
    }.items():
        with pytest.raises(InputError, match=words):
            mixpyro.sensitivity(*arguments)


def test_the_picture_prints_each_visible_probability(found):
    axes = found.plot().axes[0]
    table = found.table.to_numpy()
    assert [text.get_text() for text in axes.texts] == [f"{p:.2f}" for p in table[table >= 0.005]]
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")
def test_a_prior_beyond_the_draws_is_fitted_again_and_labels_stay_text():
    vary = {"k": {"$wider$ <b>": range(1, 8), "far": {k: 100.0**-k for k in K}}}
    found = mixpyro.sensitivity(X, MODEL, ReversibleJump(200, 100, 2), vary=vary)
    assert not found.runs["reweighted"]["k: $wider$ <b>"]
    assert found.table[7].tolist()[::2] == [0, 0] and found.table[7].iloc[1] > 0
    np.testing.assert_allclose(found.table.sum(axis=1), 1)
    assert "<b>" not in found._repr_html_()
    assert r"\$wider\$" in found.plot().axes[0].get_yticklabels()[1].get_text()
    pyplot.close("all")


def test_fits_that_did_not_converge_are_marked():
    with pytest.warns(mixpyro.MixpyroWarning) as caught:
        found = mixpyro.sensitivity(X, MODEL, ReversibleJump(10, 0, 2, 1), vary={"scale": [2]})
    assert "'scale x 2' did not converge" in str(caught[-1].message)
    assert "scale x 2 (not converged)" in repr(found)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_larger_scale_widens_the_priors_components_in_every_family(family):
    x, model = two_clusters()[0], FAMILIES[family](k=[1, 2])
    widened = variants(model, as_table(x), {"scale": [100]})["scale x 100"]
    plain, wide = (one.bind(as_table(x))[0].reported_hyperparameters(1) for one in (model, widened))
    changed = {
        name: np.unique(np.round(np.divide(wide[name], plain[name]), 9)).item()
        for name in plain
        if not np.array_equal(wide[name], plain[name])
    }
    assert changed in ({"scale": 100}, {"rate": 100}, {"rate_rate": 0.01})


@pytest.mark.parametrize(
    ("words", "model", "vary"),
    [
        ("allows one K", GaussianMixture(2), None),
        ("Did you mean 'scale'", MODEL, "scales"),
        ("must list the values", MODEL, {"scale": 2}),
        ("must list the values", MODEL, "prior"),
        ("map a label to each", MODEL, {"k": {1: 0.5, 2: 0.5}}),
        ("A factor on the scale", MODEL, {"scale": [-1]}),
        ("twice", MODEL, {"scale": [2, 2]}),
        ("no other prior", MODEL, {}),
        ("no scale to multiply", GaussianMixture(prior=None), "scale"),
    ],
)
def test_bad_requests_are_refused(words, model, vary):
    with pytest.raises(InputError, match=words):
        mixpyro.sensitivity(X, model, vary=vary)


def test_a_scipy_distribution_is_cut_where_a_thousandth_is_left():
    law = stats.poisson(3)
    found = GaussianMixture(law).k_prior
    assert list(found) == list(range(1, 11)) and law.sf(10) < 0.001 * law.sf(0) < law.sf(9)
    expected = law.pmf(list(found))
    np.testing.assert_allclose(list(found.values()), expected / expected.sum())
    assert list(GaussianMixture(stats.randint(2, 5)).k_prior) == [2, 3, 4]


@pytest.mark.parametrize(
    ("words", "law"),
    [
        ("discrete and frozen", stats.norm(3)),
        ("discrete and frozen", stats.poisson),
        ("no probability", stats.poisson(0)),
        ("no probability", stats.poisson(-1)),
        ("lighter tail", stats.zipf(1.5)),
    ],
)
def test_distributions_that_are_no_prior_on_k_are_refused(words, law):
    with pytest.raises(InputError, match=words):
        GaussianMixture(law)
