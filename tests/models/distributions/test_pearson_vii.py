import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import gammaln

from mixpyro import InputError, MultiScalePearsonVII
from mixpyro.models.multi_scale import MultiScaleFamily

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

LOC = np.array([1.0, -2.0, 0.5])
AXES = stats.ortho_group.rvs(3, random_state=0)
PRECISIONS = np.array([4.0, 0.3, 1.5])
TAILS = np.array([0.4, 2.5, 60.0])
SCALES = (PRECISIONS * TAILS) ** -0.5
FAMILY = MultiScaleFamily(has_unit_rate=False, declared_prior=None)
PARAMETERS = {
    "means": LOC[None],
    "axes": AXES[None],
    "scales": SCALES[None],
    "tail_weights": TAILS[None],
}


def example(tails=TAILS):
    return MultiScalePearsonVII(LOC, AXES, PRECISIONS, tails)


def test_the_density_integrates_to_one():
    axes = stats.ortho_group.rvs(2, random_state=1)
    law = MultiScalePearsonVII([0.3, -0.2], axes, [4.0, 0.5], [1.5, 3.0])
    # The trapezoid rule in u, with y = sinh(u), on a grid that is not aligned with the axes.
    u, step = np.linspace(-7, 7, 1401, retstep=True)
    grid = np.stack(np.meshgrid(np.sinh(u), np.sinh(u)), axis=-1)
    mass = np.cosh(u) @ np.exp(law.log_prob(grid)) @ np.cosh(u) * step**2
    assert mass == pytest.approx(1, abs=1e-7)


def test_the_density_is_a_product_of_student_densities():
    x = np.random.default_rng(0).standard_cauchy((200, 3))
    expected = stats.t.logpdf((x - LOC) @ AXES, 2 * TAILS, scale=SCALES).sum(axis=1)
    student = MultiScalePearsonVII.student(LOC, AXES, SCALES, 2 * TAILS)
    np.testing.assert_allclose(example().log_prob(x), expected, rtol=1e-12)
    np.testing.assert_allclose(student.log_prob(x), expected, rtol=1e-12)
    np.testing.assert_allclose(FAMILY.log_densities(PARAMETERS, x)[:, 0], expected, rtol=1e-12)


def test_the_constant_has_the_square_root_that_the_paper_omits():
    at_centre = MultiScalePearsonVII([0.0], [[1.0]], 4.0, 3.0).log_prob(np.zeros(1))
    assert at_centre == pytest.approx(gammaln(3.5) - gammaln(3) + np.log(4 / (2 * np.pi)) / 2)


def test_very_light_tails_give_the_normal_density():
    x = np.random.default_rng(0).standard_normal((20, 3))
    law = MultiScalePearsonVII.student(np.zeros(3), np.eye(3), 1.0, 1e14)
    np.testing.assert_allclose(law.log_prob(x), stats.norm.logpdf(x).sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("sampler", ["numpyro", "numpy"])
def test_draws_fit_the_density(sampler):
    """Each axis is Student and the three are independent. The false-alarm rate is 0.4%."""
    n = 40_000
    if sampler == "numpyro":
        x = np.asarray(example().sample(jax.random.key(0), (n,)))
    else:
        x = FAMILY.simulate(PARAMETERS, np.zeros(n, dtype=int), np.random.default_rng(0))
    uniform = stats.t.cdf((x - LOC) @ AXES, 2 * TAILS, scale=SCALES)
    assert min(stats.kstest(column, "uniform").pvalue for column in uniform.T) > 1e-3
    cells = np.histogramdd(uniform, bins=6, range=[(0, 1)] * 3)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_moments_are_those_of_the_student_axes():
    tails = np.array([1.5, 2.5, 60.0])
    variances = stats.t.var(2 * tails, scale=(PRECISIONS * tails) ** -0.5)
    np.testing.assert_allclose(example(tails).mean, LOC)
    np.testing.assert_allclose(example(tails).covariance_matrix, AXES * variances @ AXES.T)
    np.testing.assert_allclose(example(tails).variance, AXES**2 @ variances)


def test_only_the_columns_of_a_heavy_axis_lose_their_moments():
    law = MultiScalePearsonVII(LOC, np.eye(3), 1.0, [0.5, 1.0, 3.0])
    np.testing.assert_array_equal(law.mean, [np.nan, -2.0, 0.5])
    np.testing.assert_array_equal(law.covariance_matrix, np.diag([np.inf, np.inf, 0.5]))
    fitted = {"axes": law.axes, "scales": law.scales, "tail_weights": law.tail_weights}
    fitted = {name: np.asarray(value)[None] for name, value in fitted.items()}
    np.testing.assert_allclose(FAMILY.variances(fitted)[0], law.variance)


def test_batch_shapes_broadcast():
    locs, tails = np.arange(12.0).reshape(4, 1, 3), np.array([TAILS, TAILS + 1])
    law = MultiScalePearsonVII(locs, AXES, PRECISIONS, tails)
    assert (law.batch_shape, law.event_shape) == ((4, 2), (3,))
    x = law.sample(jax.random.key(0), (5,))
    assert x.shape == (5, 4, 2, 3)
    single = MultiScalePearsonVII(locs[3, 0], AXES, PRECISIONS, tails[1])
    np.testing.assert_allclose(law.log_prob(x)[:, 3, 1], single.log_prob(x[:, 3, 1]))
    assert law.expand((7, 4, 2)).sample(jax.random.key(0)).shape == (7, 4, 2, 3)


def test_it_passes_through_jit_as_an_argument():
    assert jax.jit(lambda law: law.log_prob(LOC))(example()) == pytest.approx(
        example().log_prob(LOC)
    )


@pytest.mark.parametrize(
    "change", [{"axes": 2 * AXES}, {"scales": -SCALES}, {"df": 0.0}, {"df": -1.0}]
)
def test_constraints_are_checked(change):
    arguments = {"loc": LOC, "axes": AXES, "scales": SCALES, "df": 2 * TAILS} | change
    with pytest.raises(ValueError, match="invalid"):
        MultiScalePearsonVII.student(**arguments, validate_args=True)


def test_mismatched_shapes_are_named():
    with pytest.raises(InputError, match="axes must have shape"):
        MultiScalePearsonVII(LOC, AXES[:2], 1.0, 1.0)
    with pytest.raises(InputError, match=r"shape \(\.\.\., 3\)"):
        MultiScalePearsonVII(LOC[:2], AXES, 1.0, 1.0)


def test_nuts_recovers_the_tails_in_a_users_own_model():
    tails = np.array([0.7, 1.5, 3.0])
    x = example(tails).sample(jax.random.key(0), (1000,))

    def model():
        found = numpyro.sample("tails", numpyro.distributions.LogNormal(jnp.zeros(3), 2.0))
        numpyro.sample("x", example(found), obs=x)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(1))
    draws = mcmc.get_samples()["tails"]
    assert (np.abs(draws.mean(axis=0) - tails) < 4 * draws.std(axis=0)).all()
