"""The priors and components inside a user's own NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import compute_log_probs

import mixpyro
from tests.clusters import CENTRES, FAMILIES, faithful_fit, quiet_fit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]


def test_weights_that_depend_on_a_covariate():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=300)
    x = CENTRES[(rng.logistic(size=300) < 0.5 + 2 * dose).astype(int), ::-1]
    x = x + rng.normal(size=x.shape)
    declared = FAMILIES["gaussian"](k=2)
    program = declared.program(x)

    def model(dose, x):
        components = program.components()
        intercept, slope = numpyro.sample("effects", dist.Normal(0, 5).expand([2]).to_event(1))
        logits = jnp.stack([jnp.zeros_like(dose), intercept + slope * dose], axis=-1)
        with numpyro.plate("rows", len(dose)):
            mixture = dist.MixtureSameFamily(dist.Categorical(logits=logits), components)
            numpyro.sample("obs", mixture, obs=x)

    start = init_to_value(values=program.site_values(quiet_fit(x, declared)))
    sampler = MCMC(
        NUTS(model, init_strategy=start), num_warmup=300, num_samples=500, progress_bar=False
    )

    @jax.jit
    def draws(key):
        sampler.run(key, dose, x)
        return sampler.get_samples()["effects"]

    effects = np.asarray(draws(jax.random.key(0)))
    assert (effects.std(axis=0) < 0.4).all()
    np.testing.assert_array_less(np.abs(effects.mean(axis=0) - [0.5, 2]), 4 * effects.std(axis=0))


@pytest.mark.parametrize("family", FAMILIES)
def test_components_mix_into_the_fitted_density(family):
    x, fit = mixpyro.datasets.load("faithful"), faithful_fit(family, "em")
    program = fit.model.program(x)

    def model():
        mixture = dist.MixtureSameFamily(
            dist.Categorical(jnp.array(fit.weights)), program.components()
        )
        numpyro.sample("obs", mixture, obs=x.to_numpy(dtype=float))

    terms = jax.jit(lambda values: compute_log_probs(model, (), {}, values)[0])
    assert terms(program.site_values(fit))["obs"] == pytest.approx(fit.log_likelihood, rel=1e-10)
