"""EM for the multiple-scale and shared-axes families, against their NumPyro programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from sklearn.mixture import GaussianMixture as ScikitMixture

import mixpyro
from mixpyro import EM, MultiScaleMixture, SharedAxesMixture
from mixpyro.priors import Arnaud
from tests.inference.variational.samples import heavy_pair

pytestmark = pytest.mark.slow

# Rounded, so that the correction for ties takes part.
X, LABELS = heavy_pair(120, d=3)
X = X.round(1)
MODELS = {
    "multi-scale": MultiScaleMixture(2, concentration=2.0),
    "paper's prior": MultiScaleMixture(2, Arnaud(), concentration=2.0, resolution=0.1),
    "learned axes": SharedAxesMixture(2, concentration=2.0),
    "sample axes": SharedAxesMixture(2, "sample", concentration=2.0),
}


def turned(axes, angles):
    skew = angles - angles.mT
    return axes + axes @ skew


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", MODELS)
def test_em_climbs_to_a_stationary_point_of_the_program(name):
    fit = mixpyro.fit(X, MODELS[name], EM(LABELS, tol=0, max_iter=400))
    assert np.diff(fit.trace).min() > -1e-9 * abs(fit.trace[-1])
    program = MODELS[name].program(X)
    mode = program.site_values(fit)

    def log_posterior(moves):
        sites = {
            site: turned(mode[site], move) if "axes" in site else mode[site] * jnp.exp(move)
            for site, move in moves.items()
        }
        sites["weights"] /= sites["weights"].sum()
        return log_density(program, (X,), {}, sites)[0]

    value, slopes = jax.jit(jax.value_and_grad(log_posterior))(jax.tree.map(np.zeros_like, mode))
    assert value == pytest.approx(fit.trace[-1], rel=1e-11)
    assert max(np.abs(slope).max() for slope in slopes.values()) < 1e-4
    assert fit.log_likelihood == pytest.approx(fit.log_prob(X).sum(), rel=1e-11)


def test_fixed_axes_by_maximum_likelihood_are_a_diagonal_mixture():
    fit = mixpyro.fit(X, SharedAxesMixture(2, "sample", prior=None), EM(LABELS, tol=1e-13))
    rotated = X @ fit.axes[0]
    starts = np.array([rotated[label == LABELS].mean(axis=0) for label in (0, 1)])
    peer = ScikitMixture(
        2, covariance_type="diag", reg_covar=0, tol=1e-13, max_iter=1000, means_init=starts,
        random_state=0,
    ).fit(rotated)  # fmt: skip
    assert fit.log_likelihood == pytest.approx(peer.score(rotated) * len(X), rel=1e-9)


def test_learned_axes_by_maximum_likelihood_are_the_structure_vve():
    method = EM(LABELS, tol=1e-13)
    fit = mixpyro.fit(X, SharedAxesMixture(2, prior=None), method)
    peer = mixpyro.fit(X, mixpyro.GaussianMixture(2, "VVE", prior=None), method)
    assert fit.log_likelihood == pytest.approx(peer.log_likelihood, rel=1e-9)
    assert fit.selection["n_parameters"].item() == peer.selection["n_parameters"].item()


def test_without_a_prior_the_objective_is_the_log_likelihood():
    fit = mixpyro.fit(X, MultiScaleMixture(2, prior=None), EM(LABELS))
    assert fit.trace[-1] == pytest.approx(fit.log_prob(X).sum(), rel=1e-11)
    assert np.diff(fit.trace).min() > -1e-9 * abs(fit.trace[-1])
    assert fit.selection["n_parameters"].item() == 1 + 2 * (3 * 3 + 3)


@pytest.mark.parametrize("model", [MultiScaleMixture, SharedAxesMixture])
def test_without_a_prior_a_collapsed_component_is_refused(model):
    labels = (np.arange(len(X)) == 0).astype(int)
    with pytest.raises(mixpyro.InputError, match="singular"):
        mixpyro.fit(X, model(2, prior=None), EM(labels))
