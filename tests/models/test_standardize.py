"""``standardize=True`` is the fit to columns divided by their spreads, in the table's own units."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
from numpyro.infer.util import log_density

import mixpyro
from mixpyro import MultiScaleMixture, SharedAxesMixture, priors
from tests.clusters import FAMILIES, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, same_partition
from tests.stationary import assert_is_stationary

pytestmark = pytest.mark.slow

FRAME, LABELS = two_clusters()
X = FRAME.to_numpy().round(1) @ [[1, 0.5], [0, 1]] * [3000, 0.1]
SPREADS = np.sqrt(np.bincount(LABELS) @ [X[at == LABELS].var(axis=0) for at in (0, 1)] / len(X))
NAMES = ("multi-scale", "shared-axes")
each_family = pytest.mark.parametrize("family", NAMES)


def standardized(family, **options):
    return FAMILIES[family](**{"k": 2} | options, standardize=True)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *((name, method) for name in NAMES for method in ("em", "variational")),
        ("shared-axes", "reversible-jump"),
    ],
)
def test_it_equals_the_fit_to_divided_columns(family, method):
    fit = quiet_fit(X, standardized(family), SHORT_METHODS[method])
    spreads = fit.parameters["column_scales"][0]
    np.testing.assert_allclose(spreads, SPREADS, rtol=0.03)  # but for medians and clipping
    jacobian = -np.log(spreads).sum()
    plain = quiet_fit(X / spreads, FAMILIES[family](k=2, standardize=False), SHORT_METHODS[method])
    pairs = [
        (fit.means, plain.means * spreads),
        (fit.covariances, plain.covariances * np.outer(spreads, spreads)),
        (fit.variances, plain.variances * spreads**2),
        (fit.axes, plain.axes),
        (fit.scales, plain.scales),
        (fit.log_likelihood, plain.log_likelihood + len(X) * jacobian),
        (fit.log_prob(X), plain.log_prob(X / spreads) + jacobian),
        (fit.quantile([0.1, 0.8], 1), plain.quantile([0.1, 0.8], 1) * spreads[1]),
        (fit.sample(5, seed=0), plain.sample(5, seed=0) * spreads),
        (fit.hyperparameters["mean"], plain.hyperparameters["mean"] * spreads),
    ]
    if method == "variational":
        pairs.append((fit.trace[-1], plain.trace[-1] + len(X) * jacobian))
    if family == "multi-scale":
        pairs.append((fit.latent_weights(), plain.latent_weights()))
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@each_family
def test_em_finds_a_stationary_point_of_the_program(family, float64):
    x = X / [300, 0.1]  # a gradient's size depends on the units
    tight = mixpyro.EM(tol=1e-12, stop="parameters", max_iter=20_000)
    assert_is_stationary(quiet_fit(x, standardized(family, concentration=1), tight), x)


def test_the_chains_target_is_the_programs_density(float64):
    model = standardized("shared-axes", k=range(1, 5))
    fit = quiet_fit(X, model, mixpyro.ReversibleJump(draws=1, warmup=50, chains=1))
    program = model.program(X)
    values = program.site_values(fit) | {"rates": fit.record.details["chain0_shared_rates"]}
    assert fit.trace[-1] == pytest.approx(
        float(log_density(program, (X,), {}, values)[0]), rel=1e-9
    )


@each_family
@pytest.mark.parametrize("method", ["optimize", "svi", "nuts"])
def test_the_gradient_methods_agree_with_em(family, method):
    fit, em = (quiet_fit(X, standardized(family), SHORT_METHODS[name]) for name in (method, "em"))
    assert same_partition(fit.labels, LABELS)
    errors = np.sqrt(em.variances / (len(X) * em.weights[:, None]))
    order = fit.predict(em.means)
    np.testing.assert_array_less(np.abs(fit.means[order] - em.means), errors)


@each_family
def test_the_priors_mean_and_the_resolution_are_in_the_tables_units(family):
    kind, mean, steps = type(FAMILIES[family]().prior), np.array([900, 0.2]), np.array([600, 0.05])
    fit = quiet_fit(X, standardized(family, prior=kind(mean), resolution=steps), "em")
    spreads = fit.parameters["column_scales"][0]
    plain = FAMILIES[family](
        k=2, prior=kind(mean / spreads), resolution=steps / spreads, standardize=False
    )
    np.testing.assert_allclose(fit.scales, quiet_fit(X / spreads, plain, "em").scales, rtol=1e-6)
    np.testing.assert_allclose(fit.hyperparameters["mean"], mean)


@each_family
def test_on_dask_it_is_the_local_fit(family):
    x = np.tile(X, (20, 1)) + np.random.default_rng(0).normal(size=(6000, 2)) * SPREADS / 20
    found, local = (
        quiet_fit(rows, standardized(family), "em") for rows in (da.from_array(x, (2500, 2)), x)
    )
    np.testing.assert_allclose(found.covariances, local.covariances, rtol=1e-7)


def test_a_saved_chain_opens_and_resumes(tmp_path):
    model, method = standardized("shared-axes", k=range(1, 5)), SHORT_METHODS["reversible-jump"]
    quiet_fit(X, model, dataclasses.replace(method, draws=50)).save(tmp_path / "fit.nc")
    later = quiet_fit(
        X, model, mixpyro.ReversibleJump(50, resume=mixpyro.load(tmp_path / "fit.nc"))
    )
    np.testing.assert_equal(later.record.draws, quiet_fit(X, model, method).record.draws)


@each_family
def test_unlike_spreads_draw_a_warning_that_names_the_remedy(family):
    with pytest.warns(mixpyro.DataWarning, match=r"'x1' spreads .* as 'x2'.*standardize=True"):
        mixpyro.fit(X, FAMILIES[family](k=2, standardize=False), "em")
    assert mixpyro.fit(X * [1e9, 1], standardized(family), "em").warnings == ()
    assert mixpyro.fit(FRAME, FAMILIES[family](k=2, standardize=False), "em").warnings == ()


@pytest.mark.parametrize(
    "model",
    [
        MultiScaleMixture(2, priors.Arnaud()),
        MultiScaleMixture(2, None),
        SharedAxesMixture(2, "sample", priors.Zhang()),
    ],
)
def test_under_any_prior_the_units_change_nothing(model):
    model = dataclasses.replace(model, standardize=True)
    method = "em" if model.prior is None else "variational"
    one, other = (quiet_fit(x, model, method) for x in (X, X * [1e-5, 70]))
    np.testing.assert_allclose(one.scales, other.scales, rtol=1e-5)
