from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import autoguide
from scipy.special import multigammaln

import mixpyro
from tests.clusters import FAMILIES, faithful_fit, quiet_fit

pytestmark = pytest.mark.slow

FAITHFUL = mixpyro.datasets.load("faithful")
VVV = FAMILIES["gaussian"](k=2)
STANDARD = ((FAITHFUL - FAITHFUL.mean()) / FAITHFUL.std()).to_numpy()
PRIOR = mixpyro.priors.Conjugate(mean=0.0, shrinkage=0.5, dof=4.0, scale=1.0)


def log_evidence(x):
    """Of one Gaussian under ``PRIOR``, for centred rows."""
    n, d = x.shape
    log_determinant = np.linalg.slogdet(np.eye(d) + x.T @ x)[1]
    gammas = multigammaln((PRIOR.dof + n) / 2, d) - multigammaln(PRIOR.dof / 2, d)
    shrunk = d / 2 * np.log(PRIOR.shrinkage / (PRIOR.shrinkage + n))
    return gammas + shrunk - n * d / 2 * np.log(np.pi) - (PRIOR.dof + n) / 2 * log_determinant


def assert_close_to_nuts(fit, shift=0.25, width=0.15):
    """Means within ``shift`` posterior standard deviations, and those within ``width``."""
    assert fit.converged, fit.warnings
    for name in ("weights", "means", "covariances"):
        exact, found = faithful_fit().record.draws[name], fit.record.draws[name]
        spread = exact.std(axis=(0, 1))
        assert (np.abs(found.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) < shift * spread).all()
        np.testing.assert_allclose(found.std(axis=(0, 1)), spread, rtol=width)


def test_the_free_energy_is_a_tight_bound_on_the_evidence():
    model = FAMILIES["gaussian"](k=1, prior=PRIOR, resolution=0)
    fit = mixpyro.fit(STANDARD, model, mixpyro.SVI(guide="full-rank"))
    # The posterior is nearly normal, and the estimate's standard error is under 0.01.
    assert -0.1 < fit.selection["free_energy"].item() - log_evidence(STANDARD) < 0.03


def test_full_rank_is_close_to_nuts_and_above_mean_field():
    fit = mixpyro.fit(FAITHFUL, VVV, mixpyro.SVI(guide="full-rank"))
    assert_close_to_nuts(fit)
    mean_field = faithful_fit("gaussian", "svi")
    assert fit.selection["free_energy"].item() > mean_field.selection["free_energy"].item() + 0.1
    assert len(fit.trace) < fit.settings["steps"] and "Pareto k" in fit.diagnose()


def test_minibatches_count_weights_as_repeats():
    distinct = FAITHFUL.value_counts().reset_index()
    method = mixpyro.SVI(guide="full-rank", batch_size=32)
    fit = mixpyro.fit(distinct[FAITHFUL.columns], VVV, method, sample_weight=distinct["count"])
    assert_close_to_nuts(fit)


def test_running_out_of_steps_is_reported():
    with pytest.warns(mixpyro.ConvergenceWarning, match="steps=300"):
        fit = mixpyro.fit(FAITHFUL, VVV, mixpyro.SVI(steps=300))
    assert not fit.converged and len(fit.trace) == 300


def test_slow_progress_is_not_mistaken_for_convergence():
    fit = quiet_fit(FAITHFUL, VVV, mixpyro.SVI(learning_rate=1e-5, steps=3000))
    assert not fit.converged


def test_columns_of_very_different_size():
    units = np.array([1e-9, 1e9])
    fit, plain = mixpyro.fit(FAITHFUL * units, VVV, "svi"), faithful_fit("gaussian", "svi")
    np.testing.assert_allclose(fit.covariances / np.outer(units, units), plain.covariances, 0.05)


def test_several_k_are_ranked_by_loo():
    fit = mixpyro.fit(FAITHFUL, FAMILIES["gaussian"](k=[1, 2]), "svi")
    assert fit.k == 2 and fit.selection["elpd_loo"].idxmax() == 1


def test_an_automatic_guide():
    guide = partial(autoguide.AutoLowRankMultivariateNormal, rank=2)
    assert_close_to_nuts(mixpyro.fit(FAITHFUL, VVV, mixpyro.SVI(guide=guide)))


def test_a_guide_that_can_be_exact_reaches_the_evidence():
    def guide(x):
        def positive(name, value):
            return numpyro.param(name, value, constraint=dist.constraints.positive)

        numpyro.sample("weights", dist.Delta(jnp.ones(1), event_dim=1))
        shape = positive("shape", 10.0)
        precision = numpyro.sample(
            "precision", dist.Gamma(shape, shape * positive("v", jnp.ones(1)))
        )
        spread = (positive("rows", 10.0) * precision[:, None]) ** -0.5
        numpyro.sample("means", dist.Normal(numpyro.param("centre", 1.0), spread))

    x, model = 2 * STANDARD[:, :1], FAMILIES["gaussian"](k=1, prior=PRIOR, resolution=0)
    fit = mixpyro.fit(x, model, mixpyro.SVI(guide=guide))
    assert fit.converged
    assert -0.1 < fit.selection["free_energy"].item() - log_evidence(x) < 0.03


def test_unusable_guides_and_batches_are_refused():
    def partial_guide(x):
        numpyro.sample("means", dist.Normal(numpyro.param("centre", jnp.zeros((2, 2)))))

    with pytest.raises(mixpyro.InputError, match=r"'precision': \(2, 2, 2\)"):
        mixpyro.fit(FAITHFUL, VVV, mixpyro.SVI(guide=partial_guide))
    with pytest.raises(mixpyro.InputError, match="optimize"):
        mixpyro.SVI(guide=autoguide.AutoDelta)
    with pytest.raises(mixpyro.InputError, match="batch_size=273"):
        mixpyro.fit(FAITHFUL, VVV, mixpyro.SVI(batch_size=273))
