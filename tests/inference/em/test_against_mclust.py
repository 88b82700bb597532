import functools

import numpy as np
import pytest
from scipy import stats

import mixpyro
from mixpyro import EM, GaussianMixture, priors
from mixpyro.data.intake import as_table
from tests.mclust import PRIORS, assert_same_parameters, reference, table

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")

ITERATED = ("VEI", "VEE", "EVE", "VVE", "VEV")
NOT_A_MODE = {("prior", "EII"), ("prior", "EEI"), ("no_prior", "VVE")}
CELLS = [
    (data, prior, structure)
    for data, case in reference("em")["cases"].items()
    for prior in PRIORS
    for structure in case[prior]
]
TIGHT = {"tol": 1e-14, "max_iter": 20_000}


def fitted(x, z, prior, structure, noise=False, **settings):
    model = GaussianMixture(len(z[0]) - noise, structure, noise, PRIORS[prior])
    return mixpyro.fit(x, model, EM(init=np.array(z), **settings))


def log_prior(fit, means, covariances):
    """Of a shared spherical or diagonal covariance, by SciPy."""
    if fit.model.prior is None:
        return 0.0
    mean, shrinkage, dof, scale = map(
        fit.hyperparameters.get, ("mean", "shrinkage", "dof", "scale")
    )
    variances = np.diag(covariances[0])
    free = variances[:1] if fit.structure == "EII" else variances
    return (
        stats.invgamma(dof / 2, scale=scale[0, 0] / 2).logpdf(free).sum()
        + stats.norm(mean, np.sqrt(variances / shrinkage)).logpdf(means).sum()
    )


def log_joints(x, weights, means, covariances):
    parts = zip(weights, means, covariances, strict=False)
    return np.column_stack(
        [np.log(w) + stats.multivariate_normal(m, c).logpdf(x) for w, m, c in parts]
    )


def ours_and_theirs(fit, expected):
    theirs = [np.array(expected[name]) for name in ("weights", "means", "covariances")]
    return (fit.weights, fit.means, fit.covariances), theirs


@pytest.mark.parametrize(("data", "prior", "structure"), CELLS)
def test_first_m_step(data, prior, structure):
    case, x = reference("mstep")["cases"][data], table(data)
    fit = fitted(x, case["z"], prior, structure, tol=0, max_iter=1)
    expected = case[prior][structure]["me_first"]
    if (prior, structure) not in NOT_A_MODE:
        assert_same_parameters(fit, expected, 1e-5 if structure in ITERATED else 1e-8)
        return
    z = np.array(case["z"])
    ours, theirs = ours_and_theirs(fit, expected)
    in_our_order = z[:, np.lexsort(theirs[1].T[::-1])]
    our_value = (in_our_order * log_joints(x, *ours)).sum() + log_prior(fit, *ours[1:])
    assert our_value >= (z * log_joints(x, *theirs)).sum() + log_prior(fit, *theirs[1:])


def assert_same_mode(fit, prior, expected):
    if (prior, fit.structure) in NOT_A_MODE:
        ours, theirs = ours_and_theirs(fit, expected)
        our_value = fit.log_likelihood + log_prior(fit, *ours[1:])
        assert our_value >= expected["loglik"] + log_prior(fit, *theirs[1:])
        return
    row = fit.selection.iloc[0]
    assert fit.log_likelihood == pytest.approx(expected["loglik"], rel=1e-7)
    assert row["n_parameters"] == expected["n_params"]
    assert row["bic"] == pytest.approx(expected["bic"], rel=1e-7)
    assert row["icl"] == pytest.approx(expected["icl"], rel=1e-4)
    assert_same_parameters(fit, expected, 1e-4)


@pytest.mark.parametrize(("data", "prior", "structure"), CELLS)
def test_converged_fit(data, prior, structure):
    case = reference("em")["cases"][data]
    fit = fitted(table(data), case["z"], prior, structure, **TIGHT)
    assert_same_mode(fit, prior, case[prior][structure])


@pytest.mark.parametrize("structure", ["EII", "VVI", "EEE", "VVV"])
@pytest.mark.parametrize("prior", PRIORS)
def test_noise(prior, structure):
    case = reference("noise")
    fit = fitted(np.array(case["x"]), case["z"], prior, structure, noise=True, **TIGHT)
    assert_same_mode(fit, prior, case[prior]["em"][structure])
    assert fit.weights.sum() + fit.noise_weight == pytest.approx(1)


def test_default_search_finds_the_noise():
    case = reference("noise")
    x, selected = np.array(case["x"]), case["no_prior"]["selected"]
    fit = mixpyro.fit(x, GaussianMixture(range(1, 6), noise=True, prior=None))
    assert fit.selection["bic"].max() >= selected["bic"] - 0.5
    is_noise = np.array(selected["classification"]) == 0
    assert ((fit.labels == -1) == is_noise).mean() > 0.95
    assert fit.predict_proba(x).shape == (len(x), fit.k + 1)


@pytest.mark.parametrize("case", reference("bic")["n_params"], ids=lambda c: f"{c['d']}x{c['G']}")
def test_parameter_counts(case):
    x = np.random.default_rng(0).normal(size=(30, case["d"]))
    bounds = GaussianMixture(prior=None).bind(as_table(x), search=True)
    assert {f.structure: f.n_parameters(case["G"]) for f in bounds} == case["counts"]


@functools.cache
def whole_search(name, prior):
    return mixpyro.fit(table(name), GaussianMixture(prior=prior), EM(prune=False))


def cells_that_reach_mclust(name):
    expected = reference("bic")["datasets"][name]["no_prior"]["bic"]
    selection = whole_search(name, None).selection
    ours = selection.query("status != 'vanished'").set_index(["covariance", "k"])["bic"]
    return [
        ours.get((structure, k), np.nan) >= bic - 0.5
        for structure, column in expected.items()
        for k, bic in enumerate(column, start=1)
        if bic is not None
    ]


@pytest.mark.parametrize("name", reference("bic")["datasets"])
def test_whole_search_reaches_mclust(name):
    assert np.mean(cells_that_reach_mclust(name)) >= 0.9


def test_whole_search_reaches_mclust_in_nearly_all_cells():
    reached = np.concatenate(list(map(cells_that_reach_mclust, reference("bic")["datasets"])))
    print(f"{reached.sum()} of {len(reached)}")
    assert reached.mean() >= 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [None, priors.Hierarchical(), priors.Conjugate()], ids=["none", "default", "conjugate"]
)
@pytest.mark.parametrize("name", reference("bic")["datasets"])
@pytest.mark.covering("*-none", "faithful-*", "iris-default", "diabetes-*", "trees-*")
def test_pruning_keeps_the_choice(name, prior):
    whole, pruned = (
        whole_search(name, prior),
        mixpyro.fit(table(name), GaussianMixture(prior=prior)),
    )
    assert (pruned.structure, pruned.k) == (whole.structure, whole.k)
    assert pruned.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", reference("bic")["datasets"])
def test_no_cell_fails_under_the_default_prior(name):
    selection = whole_search(name, priors.Hierarchical()).selection
    assert np.isfinite(selection["bic"]).all()
    # "weak" marks a sound fit that the choice passed over.
    assert set(selection["status"]) <= {"converged", "vanished", "weak"}
