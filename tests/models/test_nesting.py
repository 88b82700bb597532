"""Programs under a caller's scopes and plates, and in coordinates that are free of units."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.util import log_density, potential_energy, unconstrain_fn

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, StudentMixture, priors
from tests.clusters import CENTRES, assert_mean_is, faithful_fit, quiet_fit
from tests.skew_normal import SkewNormal

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

X = mixpyro.datasets.load("faithful").to_numpy(dtype=float)
STRUCTURES = "EII VEI EVI EEE VVE VEV VVV"
MODELS = {
    **{name: GaussianMixture(2, name) for name in STRUCTURES.split()},
    "FraleyRaftery": GaussianMixture(2, "VEE", prior=priors.FraleyRaftery()),
    "student": StudentMixture(2, "VVV"),
    "fixed df": StudentMixture(2, "EEE", df=4),
    "multi-scale": MultiScaleMixture(2),
    "standardized multi-scale": MultiScaleMixture(2, standardize=True),
    "shared axes": SharedAxesMixture(2),
    "standardized shared axes": SharedAxesMixture(2, standardize=True),
    "Zhang": SharedAxesMixture(2, "sample", prior=priors.Zhang()),
    "own": mixpyro.Mixture(SkewNormal(), 2),
}


def arbitrary_values(model, seed=0):
    """A valid value for each latent site, which is quicker to compile than a draw."""
    rng, values = np.random.default_rng(seed), {}

    def arbitrary(site):
        if site["type"] == "sample" and not site["is_observed"]:
            transform = biject_to(site["fn"].support)
            free = rng.normal(size=transform.inverse_shape(site["fn"].shape()))
            return values.setdefault(site["name"], transform(free))
        return None

    handlers.substitute(model, substitute_fn=arbitrary)()
    return values


@pytest.mark.parametrize("name", ["VEV", "student", "multi-scale", "shared axes", "own"])
@pytest.mark.parametrize("k", [2, (1, 2, 3)], ids=["known", "unknown"])
def test_scopes_rename_the_sites_and_add_their_densities(name, k):
    program = dataclasses.replace(MODELS[name], k=k).program(X)
    given = {"k": 2} if k != 2 else {}

    def both():
        for prefix in "ab":
            with handlers.scope(prefix=prefix):
                program(X)

    @jax.jit
    def densities():
        one = handlers.condition(lambda: program(X), given)
        own = [arbitrary_values(one, seed) for seed in range(2)]
        scoped = {
            f"{p}/{n}": v for p, values in zip("ab", own, strict=True) for n, v in values.items()
        }
        conditions = {f"{prefix}/k": 2 for prefix in "ab" if given}
        together, trace = log_density(handlers.condition(both, conditions), (), {}, scoped)
        apart = [log_density(one, (), {}, values) for values in own]
        assert set(trace) == {f"{prefix}/{site}" for prefix in "ab" for site in apart[0][1]}
        return together, apart[0][0] + apart[1][0]

    together, apart = jax.device_get(densities())
    assert np.isfinite(together) and together == pytest.approx(apart, rel=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_under_a_plate_each_group_has_components_of_its_own(name):
    program, rows = MODELS[name].program(X), X[:5, None, None]

    def evaluated(values, dim):
        with handlers.substitute(data=values), handlers.trace() as sites:
            components = grouped(dim) if dim else program.components()
        drawn = (site for site in sites.values() if site["type"] == "sample")
        return sum(s["fn"].log_prob(s["value"]).sum() for s in drawn), components.log_prob(rows)

    def grouped(dim):
        with numpyro.plate("groups", 3, dim=dim):
            return program.components()

    @jax.jit
    def results():
        values = arbitrary_values(lambda: grouped(-1))
        free = unconstrain_fn(grouped, (-1,), {}, values)
        energies = [potential_energy(grouped, (dim,), {}, free) for dim in (-1, -2)]
        shapes = jax.eval_shape(lambda: arbitrary_values(program.components))
        alone = jax.vmap(
            lambda own: evaluated({n: v.reshape(shapes[n].shape) for n, v in own.items()}, None)
        )(values)
        return energies, alone, evaluated(values, -1), evaluated(values, -2)

    energies, (priors_alone, densities), *together = jax.device_get(results())
    assert energies[0] == pytest.approx(energies[1], rel=1e-10)
    for prior, found in together:
        assert found.shape == (5, 3, 2) and prior == pytest.approx(priors_alone.sum(), rel=1e-10)
        np.testing.assert_allclose(found, densities[:, :, 0].swapaxes(0, 1), rtol=1e-10)


@pytest.mark.parametrize("dims", [(-1, -2), (-2, -3)], ids=str)
def test_draws_under_two_plates(dims):
    def model():
        with numpyro.plate("a", 3, dim=dims[0]), numpyro.plate("b", 4, dim=dims[1]):
            return MODELS["VVE"].program(X).components().mean

    assert jax.eval_shape(handlers.seed(model, 0)).shape == (4, 3, 2, 2)


def test_a_whole_program_under_a_plate_is_refused():
    with pytest.raises(mixpyro.InputError, match="components"), numpyro.plate("a", 3, dim=-2):
        MODELS["VVV"].program(X)(X)


def test_nuts_on_a_mixture_for_each_group():
    rng, shifts = np.random.default_rng(0), np.array([[0.0, 0], [1, 0], [0, -1]])
    labels = np.arange(200) % 2
    x = CENTRES[labels, None] + shifts + rng.normal(size=(200, 3, 2))
    declared, pooled = GaussianMixture(2, "EEE"), x.reshape(-1, 2)
    program = declared.program(pooled)

    def model():
        with numpyro.plate("groups", 3):
            law = dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), program.components())
            with numpyro.plate("rows", 200):
                numpyro.sample("obs", law, obs=x)

    fit = quiet_fit(pooled, declared)
    start = init_to_value(values={"means": np.stack([fit.means] * 3)})
    sampler = MCMC(
        NUTS(model, init_strategy=start), num_warmup=300, num_samples=500, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    means = np.asarray(sampler.get_samples()["means"])[:, :, np.argsort(fit.means[:, 1])]
    assert_mean_is(means[None], np.stack([x[0::2].mean(0), x[1::2].mean(0)], axis=1), 0.002)


UNIT_FREE = ["VVV", "EEE", "VEI", "FraleyRaftery", "student", "own"]


@pytest.mark.parametrize(
    "name", [*UNIT_FREE, "standardized multi-scale", "standardized shared axes"]
)
def test_a_sampler_sees_the_same_density_in_any_units(name):
    units, model = np.array([1e3, 1e-2]), MODELS[name]

    def energies(x):
        program = model.program(x)
        shapes = jax.eval_shape(
            lambda: unconstrain_fn(program, (x,), {}, arbitrary_values(lambda: program(x)))
        )
        rng = np.random.default_rng(0)
        points = {site: rng.normal(size=(3, *one.shape)) for site, one in shapes.items()}
        return jax.jit(jax.vmap(lambda z: potential_energy(program, (x,), {}, z)))(points)

    found, expected = energies((X + 7) * units), energies(X)
    np.testing.assert_allclose(found - len(X) * np.log(units).sum(), expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["VVV", "VEI"])
def test_the_coordinates_have_the_jacobian_of_automatic_differentiation(name):
    program = MODELS[name].program(mixpyro.datasets.load("trees"))
    values = arbitrary_values(program.components)
    sites = handlers.trace(handlers.substitute(program.components, values)).get_trace()
    for site, value in values.items():
        law = sites[site]["fn"]
        transform = biject_to(law.support)
        one = value.reshape(-1, *law.event_shape)[0]
        free, at = transform.inv(one), np.tril_indices(3) if one.ndim == 2 else ...
        np.testing.assert_allclose(transform(free), one, rtol=1e-10)
        jacobian = jax.jacobian(transform)(free)[at].reshape(free.size, free.size)
        expected = np.linalg.slogdet(jacobian)[1]
        assert transform.log_abs_det_jacobian(free, one) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("guide", [autoguide.AutoDelta, autoguide.AutoMultivariateNormal])
@pytest.mark.covering("AutoMultivariateNormal")
def test_automatic_guides_in_wild_units(guide):
    x = X * [1e5, 1e-4]
    fit = quiet_fit(x, MODELS["VVV"])
    program = fit.model.program(x)
    values = program.site_values(fit)
    start = init_to_value(values=values | {"means": values["means"] * 1.05})
    guide = guide(program, init_loc_fn=start)
    svi = SVI(program, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    found = guide.median(svi.run(jax.random.key(0), 1500, x, progress_bar=False).params)
    errors = np.sqrt(fit.variances / (len(x) * fit.weights[:, None]))
    np.testing.assert_array_less(np.abs(found["means"] - fit.means), errors)


@pytest.mark.parametrize("k", [3, (2, 3)], ids=["known", "unknown"])
def test_a_weight_of_zero_has_a_density_and_a_gradient(k):
    two = faithful_fit("gaussian", "em")
    program = handlers.condition(dataclasses.replace(two.model, k=k).program(X), {"k": 3})
    values = {n: v[[0, 0, 1]] for n, v in two.model.program(X).site_values(two).items()}

    @jax.jit
    @jax.value_and_grad
    def density(weights):
        return log_density(program, (X,), {}, values | {"weights": weights})[0]

    (value, gradient), (near, slope) = jax.device_get(
        [density(jnp.array([w, 0.4, 0.6])) for w in (0.0, 1e-12)]
    )
    assert value == pytest.approx(near, rel=1e-10) and np.isfinite(gradient).all()
    np.testing.assert_allclose(gradient[1:], slope[1:], rtol=1e-9)
