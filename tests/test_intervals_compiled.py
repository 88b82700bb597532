"""Hidden cells under the NumPyro program, the gradient methods and reversible jump."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import mixpyro
from mixpyro import EM, GaussianMixture
from mixpyro.models.distributions.cells import Cells
from tests.clusters import FAMILIES, assert_mean_is, mean_and_error, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS
from tests.stationary import assert_is_stationary

pytestmark = [pytest.mark.slow]

RNG = np.random.default_rng(0)
TRUE, LABELS = two_clusters()
TRUE = TRUE.to_numpy() @ [[1, 0.4], [0, 1]] + np.outer(LABELS, [0.5, 0])
ERRORS = RNG.uniform(0, 0.5, TRUE.shape) * [1, 0]
CENSORED = TRUE.clip([-1, -4.5], [9, 4.5])
MESSY = (TRUE + ERRORS * RNG.normal(size=TRUE.shape)).clip([-1, -4.5], [9, 4.5])
MESSY = np.where(np.eye(2)[RNG.integers(2, size=300)] * (RNG.random((300, 1)) < 0.2), np.nan, MESSY)
MESSY[:, 1] = np.round(2 * MESSY[:, 1]) / 2
TWO = GaussianMixture(2, "VVV")


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "options", [{}, {"covariance": "VVI"}, {"noise": True, "concentration": 2}]
)
@pytest.mark.covering("options0", "options1")
def test_em_reaches_a_mode_of_the_programs_density(options):
    model = GaussianMixture(2, **{"covariance": "VVV"} | options)
    method = EM(stop="parameters", tol=1e-11, max_iter=20_000)
    fit = quiet_fit(MESSY, model, method, errors=ERRORS)
    assert_is_stationary(fit, MESSY, errors=ERRORS)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("family", ["student", "multi-scale", "shared-axes"])
def test_em_reports_the_programs_density_on_concrete_and_traced_rows(family):
    options = {} if family == "student" else {"standardize": True}
    model = FAMILIES[family](k=2, concentration=1.0, **options)
    fit, program = quiet_fit(MESSY, model, "em", errors=ERRORS), model.program(MESSY)
    values = jax.device_put(program.site_values(fit))

    def density(x):
        return log_density(program, (x,), {"errors": ERRORS}, values)[0]

    # The program pads rows with exact cells, which moves the nodes of a quadrature a little.
    assert jax.jit(lambda: density(MESSY))() == pytest.approx(fit.trace[-1], abs=0.05)
    assert jax.jit(density)(MESSY) == pytest.approx(fit.trace[-1], abs=0.05)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("gaussian", "svi"),
        ("student", "optimize"),
        ("multi-scale", "optimize"),
        ("shared-axes", "reversible-jump"),
    ],
)
@pytest.mark.covering("gaussian-svi", "shared-axes-reversible-jump")
def test_the_compiled_methods_agree_with_em(family, method):
    """To about two posterior standard deviations."""
    model = FAMILIES[family](k=2)
    fit, mode = (quiet_fit(MESSY, model, one, errors=ERRORS) for one in (method, "em"))
    np.testing.assert_allclose(fit.means, mode.means, atol=0.15)
    np.testing.assert_allclose(fit.covariances, mode.covariances, atol=0.25)
    assert np.mean(fit.labels == mode.labels) > 0.9


def test_a_weighted_program_takes_missing_cells_in_float32():
    x, weights = np.where(np.isnan(MESSY), np.nan, TRUE), np.arange(300) % 3
    fit, program = quiet_fit(x, TWO, sample_weight=weights), TWO.program(np.repeat(x, weights, 0))
    values = jax.device_put(program.site_values(fit))
    found = jax.jit(lambda: log_density(program, (x,), {"sample_weight": weights}, values)[0])()
    assert found == pytest.approx(fit.trace[-1], rel=1e-5)


@pytest.mark.usefixtures("float64")
def test_the_program_integrates_equal_rows_once():
    fit, program = quiet_fit(x := CENSORED.round(), TWO), TWO.program(x)
    merged, apart = (Cells.of(fit.record.recording, x, None, merges=one) for one in (True, False))
    assert len(set(merged.rows)) == len(np.unique(x, axis=0)) < len(set(apart.rows))
    values = jax.device_put(program.site_values(fit))
    found = jax.jit(lambda: log_density(program, (x,), {}, values)[0])()
    assert found == pytest.approx(fit.trace[-1])


def test_minibatches_carry_their_hidden_cells():
    fit = quiet_fit(MESSY, TWO, mixpyro.SVI(batch_size=100), errors=ERRORS)
    mode = quiet_fit(MESSY, TWO, errors=ERRORS)
    np.testing.assert_allclose(fit.covariances, mode.covariances, atol=0.15)


def test_nuts_and_reversible_jump_agree_on_a_censored_table():
    nuts, jump = (mixpyro.fit(CENSORED, TWO, method) for method in ("nuts", "reversible-jump"))
    assert nuts.limits == jump.limits == {"x1": (-1, None), "x2": (-4.5, 4.5)}
    for name in ("weights", "means", "covariances"):
        assert_mean_is(nuts.draws[name], *mean_and_error(jump.given(2).draws[name]))


def test_a_row_changes_its_component_although_only_a_hidden_cell_tells_them_apart():
    x = np.column_stack([two_clusters()[0]["across"], 100 * TRUE[:, 1]])
    x[:100, 1] = np.nan
    fit = quiet_fit(x[:, ::-1], TWO, "reversible-jump")
    # The holes say nothing, so the weights are those of the other 200 rows, of which 20 are low.
    assert_mean_is(fit.given(2).draws["weights"][..., 0], 21 / 202, expected_error=0.002)


def test_a_chain_with_hidden_values_resumes_from_a_file(tmp_path):
    model, short = GaussianMixture(range(1, 4), "VVV"), SHORT_METHODS["reversible-jump"]
    fit = quiet_fit(MESSY, model, short, errors=ERRORS)
    fit.save(path := tmp_path / "fit.nc")
    one, other = (
        quiet_fit(MESSY, model, mixpyro.ReversibleJump(draws=20, resume=own), errors=ERRORS)
        for own in (fit, mixpyro.load(path, MESSY))
    )
    np.testing.assert_array_equal(one.draws["means"], other.draws["means"])
