"""Simulation-based calibration (Talts et al. 2018) of NUTS on each family's program."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

import mixpyro
from mixpyro import priors
from mixpyro.data.recording import Recording
from mixpyro.inference.gradient import chains
from mixpyro.inference.gradient.modes import nearest_mode
from mixpyro.inference.gradient.starts import start_at
from mixpyro.models import predictive
from mixpyro.models.distributions.cells import Cells
from mixpyro.models.observed import Observed
from tests.clusters import two_clusters

pytestmark = pytest.mark.slow

ROWS, REPLICATES, DRAWS, THIN = 8, 150, 19, 10
COMMON = {"k": 2, "concentration": 3.0, "resolution": 0}
MODELS = {
    # A separate volume and shape, and axes of its own for each component.
    "gaussian": mixpyro.GaussianMixture(
        covariance="VEV", prior=priors.Hierarchical(0.0, 1.0, 8.0, [12.0, 4.0]), **COMMON
    ),
    "student": mixpyro.StudentMixture(
        covariance="VVV", prior=priors.Hierarchical(0.0, 1.0, 8.0, [12.0, 4.0]), **COMMON
    ),
    # Two factors, whose rotation is anchored at a mixture that has nothing to do with the rows.
    "factors": mixpyro.GaussianMixture(
        covariance="UUU2", prior=priors.Hierarchical(0.0, 1.0, 8.0, 8.0), **COMMON
    ),
    "multi-scale": mixpyro.MultiScaleMixture(
        prior=priors.HierarchicalGamma(0.0, 1.0, 4.0, 4.0, tail_shape=4.0, tail_rate=1.0), **COMMON
    ),
    "shared-axes": mixpyro.SharedAxesMixture(
        prior=priors.RichardsonGreen(0.0, 1.0, 4.0, 4.0, 1.0), **COMMON
    ),
}


def label_free(family, parameters, x):
    """Quantities that no relabelling changes, (..., quantity)."""
    weights, covariances = parameters["weights"], parameters["covariances"]
    found = [
        predictive.log_density(Observed(family, Recording.exact(x.shape[1])), parameters, x).sum(
            axis=-1
        ),
        weights.max(axis=-1),
        (weights * parameters["means"][..., 0]).sum(axis=-1),
        (weights * np.linalg.slogdet(covariances)[1]).sum(axis=-1),
        (weights * covariances[..., 0, 1]).sum(axis=-1),
        np.log(np.linalg.cond(covariances)).sum(axis=-1),
    ]
    if "tail_weights" in parameters:
        found.append(parameters["tail_weights"].min(axis=(-2, -1)))
    if "df" in parameters:
        found.append(parameters["df"].min(axis=-1))
    return np.stack(found, axis=-1)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("family", MODELS)
@pytest.mark.covering("gaussian", "shared-axes")
def test_the_truth_has_a_uniform_rank_among_the_draws(family):
    model, rng = MODELS[family], np.random.default_rng(0)
    program = model.program(
        np.random.default_rng(0).normal(size=(ROWS, 5))
        if family == "factors"
        else two_clusters()[0][:ROWS]
    )
    prior_draw = jax.jit(lambda seed: handlers.seed(program, jax.random.key(seed))(n=1))
    bound = program._bound
    target = start_at(bound, jax.device_get(prior_draw(0))).target(bound)
    tuning = chains.Tuning(150, 0.9, 10)
    ranks = []
    for replicate in range(REPLICATES):
        truth, start = (jax.device_get(prior_draw(2 * replicate + at)) for at in (1, 2))
        # The rows come from the NumPy simulator, which shares no code with the program.
        x = bound.family.simulate(truth, rng.choice(2, ROWS, p=truth["weights"]), rng)
        vars(target)["density"] = replace(
            target.density, x=x, sample_weight=np.ones(ROWS), cells=Cells(0 * x)
        )
        preconditioner = nearest_mode(target, start_at(bound, start).coordinates).preconditioner
        chain = chains.new_chain(target, preconditioner, tuning, rng)
        steps = chains.advance(chain, tuning, tuning.warmup + DRAWS * THIN)[1]
        draws = target.mixtures(steps["coordinates"][tuning.warmup + THIN - 1 :: THIN])[0]
        ranks.append(
            (label_free(bound.family, draws, x) < label_free(bound.family, truth, x)).sum(axis=0)
        )

    # Over the 32 quantities of the five models, about one run in 290 raises a false alarm.
    for quantity in np.transpose(ranks):
        assert stats.chisquare(np.bincount(quantity // 4, minlength=5)).pvalue > 1e-4
        error = np.sqrt(((DRAWS + 1) ** 2 - 1) / 12 / REPLICATES)
        assert abs(quantity.mean() - DRAWS / 2) < 4.5 * error
