"""The density against SciPy's, and EM's objective against the program's."""

import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, optimize, special, stats

import mixpyro
from mixpyro import LatentClassMixture
from mixpyro.models.latent_class import von_mises
from tests.clusters import quiet_fit
from tests.surveys import ITEMS, MIXED, survey


def by_scipy(fit, x):
    """Each row's log density, for the columns MIXED. A missing cell is left out."""
    own, found = fit.parameters, np.log(fit.weights) + np.zeros((len(x), 1))
    block = np.column_stack([x["score"], np.log(x["income"])])
    for k, (at, row) in itertools.product(range(fit.k), enumerate(x.to_dict("records"))):
        terms = [
            *(np.log(fit.item_probabilities[c].iloc[k].get(row[c], np.nan)) for c in MIXED[:3]),
            stats.poisson.logpmf(row["visits"], own["rates"][k, 0]),
            stats.vonmises.logpdf(
                np.radians(row["wind"]), own["kappas"][k, 0], own["directions"][k, 0]
            )
            + np.log(np.pi / 180),
            -block[at, 1],
        ]
        if (seen := ~np.isnan(block[at])).any():
            law = own["normal_means"][k, seen], own["normal_covariances"][k][seen][:, seen]
            terms.append(stats.multivariate_normal.logpdf(block[at, seen], *law))
        found[at, k] += np.nansum(terms)
    return special.logsumexp(found, axis=1)


def test_a_row_has_the_product_of_its_columns_densities():
    data = survey(MIXED, n=100, holes=0.1)
    fit = quiet_fit(data.x, LatentClassMixture(3, data.kinds, "VVV", resolution=0))
    expected = by_scipy(fit, data.x)
    np.testing.assert_allclose(fit.log_prob(data.x), expected, rtol=1e-9)
    assert fit.log_likelihood == pytest.approx(expected.sum(), rel=1e-9)


def test_a_censored_log_normal_has_the_maximum_likelihood_of_scipy():
    x = np.maximum(np.random.default_rng(0).lognormal(1.0, 0.8, 400), 1.5)
    model = LatentClassMixture(1, "lognormal", prior=None, limits=(1.5, None), resolution=0)
    fit = mixpyro.fit(x, model, mixpyro.EM(tol=1e-13))
    logs = stats.CensoredData.left_censored(np.log(x), x == 1.5)
    mean, sd = stats.norm.fit(logs, optimizer=partial(optimize.fmin, xtol=1e-9, ftol=1e-11))
    law = stats.lognorm(sd, scale=np.exp(mean))
    cut = 1.5 * (1 + 1e-6)  # a limit leaves room for a value that has been through float32
    expected = np.where(x == 1.5, law.logcdf(cut), law.logpdf(x)).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose([fit.means[0, 0], fit.variances[0, 0]], law.stats(), rtol=1e-5)


def test_one_class_has_the_maximum_likelihood_of_each_column():
    data = survey(["colour", "visits", "wind"])
    fit = quiet_fit(data.x, LatentClassMixture(1, data.kinds, prior=None, resolution=0))
    kappa, direction, _ = stats.vonmises.fit(np.radians(data.x["wind"]), fscale=1)
    expected = {
        "probabilities": data.x["colour"].value_counts(normalize=True).sort_index(),
        "rates": [data.x["visits"].mean()],
        "kappas": [kappa],
        "directions": [direction % (2 * np.pi)],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(fit.parameters[name][0], values, rtol=1e-7)


def test_the_best_kappa_is_found_from_flat_to_very_tight():
    kappas = np.logspace(-6, 6, 200)
    lengths = 50 * special.ive(1, kappas) / special.ive(0, kappas)
    np.testing.assert_allclose(von_mises.mode(50 + 0 * kappas, lengths, None), kappas, rtol=1e-7)


@pytest.mark.parametrize(("column", "ends"), [("wind", (0, 360)), ("income", (0, 30_000))])
def test_a_marginal_is_that_of_the_simulated_rows(column, ends):
    data = survey(MIXED)
    fit = quiet_fit(data.x, LatentClassMixture(3, data.kinds, "VVV"))
    drawn = pd.DataFrame(fit.sample(5000, seed=0), columns=MIXED)[column].astype(float)
    assert stats.kstest(drawn, fit.cdf, args=(column,)).pvalue > 1e-4
    mass = integrate.quad(lambda at: fit.marginal_density(at, column), *ends)[0]
    assert mass == pytest.approx(fit.cdf(ends[1] - 1e-9, column), abs=1e-6)
    assert fit.cdf(fit.quantile(0.3, column), column) == pytest.approx(0.3)


def assert_never_falls(trace):
    assert len(trace) > 2 and np.diff(trace).min() >= -1e-10 * np.abs(trace).max()


CASES = {
    "items": (ITEMS, 0.0, {}),
    "items-holes": (ITEMS, 0.1, {}),
    "rounded-angles": (["q0", "visits", "wind"], 0.1, {"resolution": [0, 0, 10]}),
    **{name: (MIXED, 0.1, {"covariance": name}) for name in ("EII", "VVI", "EEE", "VVV")},
    "censored": (MIXED, 0.1, {"covariance": "VVV", "limits": {"income": (8000, None)}}),
}


def case(name):
    columns, holes, options = CASES[name]
    data = survey(columns, holes=holes)
    x = data.x.assign(income=data.x["income"].clip(8000)) if name == "censored" else data.x
    return x, LatentClassMixture(3, data.kinds, **options)


@pytest.mark.parametrize("method", [mixpyro.EM, mixpyro.Variational])
@pytest.mark.parametrize("name", CASES)
def test_the_objective_never_falls(name, method):
    x, model = case(name)
    labels = np.random.default_rng(0).integers(3, size=len(x))
    assert_never_falls(quiet_fit(x, model, method(init=labels, tol=1e-10)).trace)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", CASES)
def test_em_ends_at_the_mode_of_the_programs_density(name):
    x, model = case(name)
    fit, program = quiet_fit(x, model, mixpyro.EM(tol=1e-14, max_iter=5000)), model.program(x)

    def density(values):
        return log_density(program, (x,), {}, values)[0]

    values = program.site_values(fit)
    found, slopes = jax.jit(jax.value_and_grad(density))(values)
    assert float(found) == pytest.approx(fit.trace[-1], rel=1e-9)
    for site in values.keys() & {"rates", "directions", "kappas"}:
        np.testing.assert_allclose(slopes[site], 0, atol=1e-3)
    for site in (site for site in values if site.startswith("probabilities")):
        # On a simplex, a mode has equal slopes.
        np.testing.assert_allclose(np.ptp(slopes[site], axis=-1) / len(x), 0, atol=1e-3)


def test_with_one_class_the_free_energy_is_the_evidence():
    data = survey(["q0", "colour", "visits"], n=40)
    prior = mixpyro.priors.LatentClass(dirichlet=1.5, rates=(2.0, 0.5))
    fit = quiet_fit(data.x, LatentClassMixture(1, data.kinds, prior=prior), "variational")
    expected, seen = 0.0, data.x
    # By the chain rule, each row predicted from those before it.
    for at, row in seen.iterrows():
        for name in ("q0", "colour"):
            alike = (seen[name][:at] == row[name]).sum()
            expected += np.log((1.5 + alike) / (1.5 * seen[name].nunique() + at))
        shape, rate = 2 + seen["visits"][:at].sum(), 0.5 + at
        expected += stats.nbinom.logpmf(row["visits"], shape, rate / (rate + 1))
    assert fit.trace[-1] == pytest.approx(expected, rel=1e-10)
