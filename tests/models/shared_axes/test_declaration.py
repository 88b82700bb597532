"""The shared-axes model, its priors' defaults and its program."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import stats

import mixpyro
from mixpyro import InputError, SharedAxesMixture, priors
from mixpyro.data.intake import as_table

pytestmark = pytest.mark.slow

TURNED = np.array([[0.8, -0.6], [0.6, 0.8]])
ALONG = np.array([[-4.0, 0], [4, 0], [0, 1], [0, -1], [2, 0], [-2, 0]])
X = [10, 20] + ALONG @ TURNED.T


def axes_of(bound):
    return bound.hyper(3).axes


def bound_of(x=X, **declared):
    return SharedAxesMixture(3, standardize=False, **declared).bind(as_table(x))[0]


def test_sample_axes_come_in_order_of_variance():
    np.testing.assert_allclose(axes_of(bound_of(axes="sample")), TURNED, atol=1e-12)


@pytest.mark.parametrize(("axes", "ranges"), [("sample", [8, 2]), ("learned", [8, 8])])
def test_richardson_and_green_take_the_midrange_and_the_range(axes, ranges):
    values = bound_of(axes=axes).hyper(3).values
    np.testing.assert_allclose([values.mean, values.spread], [[10, 20], ranges])
    np.testing.assert_allclose(values.rate_rate, 10 / np.square(ranges))


@pytest.mark.parametrize(("axes", "zeta"), [("sample", [40 / 6, 2 / 6]), ("learned", [3.5, 3.5])])
def test_zhang_takes_the_variances(axes, zeta):
    values = bound_of(axes=axes, prior=priors.Zhang()).hyper(3).values
    np.testing.assert_allclose([*values.variances, values.spread**2, values.dof], [*zeta, 7, 4])


@pytest.mark.parametrize("axes", ["learned", "sample"])
def test_too_few_rows_for_axes_fall_back_to_the_columns(axes):
    bound = bound_of(np.random.default_rng(0).normal(size=(4, 6)), axes=axes)
    assert bound.structure == "columns"
    np.testing.assert_array_equal(axes_of(bound), np.eye(6))


def test_rounded_axes_are_made_orthogonal_and_the_model_is_a_value():
    typed = [[0.7071, -0.7071], [0.7071, 0.7071]]
    axes = axes_of(bound_of(axes=typed))
    np.testing.assert_allclose(axes.T @ axes, np.eye(2), atol=1e-15)
    assert {SharedAxesMixture(axes=typed)} == {SharedAxesMixture(axes=np.array(typed))}


def test_the_program_simulates_along_the_axes(float64):
    prior = priors.RichardsonGreen(mean=[1, 2], spread=[3, 0.5])
    simulate = Predictive(
        SharedAxesMixture(range(1, 4), TURNED, prior).program(X), num_samples=4000
    )
    found = jax.device_get(jax.jit(lambda key: simulate(key, n=1))(jax.random.key(0)))
    assert set(found["k"]) == {1, 2, 3}
    means = (found["means"][:, 0] - [1, 2]) @ TURNED / [3, 0.5]
    one = found["k"] == 1
    rows = (found["obs"] - found["means"])[one, 0] @ TURNED / found["scales"][one, 0]
    resolved = (found["scales"][one, 0] > 1e-9).all(axis=1)
    for standardised in (*means.T, *rows[resolved].T):
        assert stats.kstest(standardised, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("Did you mean 'sample'", lambda: SharedAxesMixture(axes="samples")),
        ("square", lambda: SharedAxesMixture(axes=[1, 0])),
        ("right angles", lambda: SharedAxesMixture(axes=[[1, 1], [0, 1]])),
        ("RichardsonGreen", lambda: SharedAxesMixture(prior=priors.Conjugate())),
        ("spread must be positive", lambda: priors.RichardsonGreen(spread=[1, 0])),
        ("dof must be a positive", lambda: priors.Zhang(dof=None)),
        ("for 3 columns", lambda: axes_of(bound_of(axes=np.eye(3)))),
        ("no order", lambda: bound_of(prior=priors.Zhang(variances=[1, 2])).hyper(3).values),
        (
            "rescale them to like sizes",
            lambda: mixpyro.fit(X * [1e-9, 1e9], SharedAxesMixture(2, standardize=False)),
        ),
        ("do not vary along", lambda: axes_of(bound_of(X[[0, 1, 4, 5]], axes=TURNED))),
    ],
)
def test_bad_declarations_are_refused(words, call):
    with pytest.raises(InputError, match=words):
        call()
