"""The algebra of the moment-matching splits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mixpyro.models.common import moment_matching
from mixpyro.models.gaussian import splitting

pytestmark = pytest.mark.usefixtures("float64")
SHARE = 0.3
SHAPES = pytest.mark.parametrize(("d", "variances"), [(1, 1), (3, 3), (3, 1)])


def along_axes(d, variances):
    rng = np.random.default_rng(d)
    offsets, cuts = rng.uniform(-1, 1, d), rng.uniform(size=variances)
    return rng.normal(size=d), rng.uniform(0.5, 3, variances), offsets, cuts


def with_full_covariance(d):
    rng = np.random.default_rng(d)
    parts = stats.wishart.rvs(d + 3, np.eye(d), 2, rng).reshape(2, d, d)
    cut = parts[1] / (1.3 * np.linalg.eigvalsh(parts[1])[-1])
    return rng.normal(size=d), parts[0], rng.uniform(-1, 1, d) / np.sqrt(d), cut


def log_determinant_of(function, *arguments):
    """Of the Jacobian, by automatic differentiation."""
    ends = np.cumsum([np.size(argument) for argument in arguments])[:-1]

    def flat(vector):
        return jnp.concatenate([part.ravel() for part in function(*jnp.split(vector, ends))])

    return np.linalg.slogdet(jax.jit(jax.jacfwd(flat))(np.hstack(arguments)))[1]


@SHAPES
def test_combine_inverts_split(d, variances):
    mean, variance, *numbers = along_axes(d, variances)
    children = moment_matching.split(mean, variance, SHARE, *numbers)
    found = moment_matching.combine(*children, SHARE)
    np.testing.assert_allclose(np.hstack(found), np.hstack([mean, variance]), rtol=1e-12)


@SHAPES
def test_the_jacobian_is_that_of_automatic_differentiation(d, variances):
    (mean, variance, offsets, cuts), weight = along_axes(d, variances), 0.4

    def whole_split(weight, share, mean, variance, offsets, cuts):
        children = moment_matching.split(mean, variance, share[0], offsets, cuts)
        return weight * share, weight * (1 - share), *children

    children = moment_matching.split(mean, variance, SHARE, offsets, cuts)[1]
    found = np.log(weight) + moment_matching.log_jacobian(np.vstack([children, variance]), SHARE, d)
    expected = log_determinant_of(whole_split, weight, SHARE, mean, variance, offsets, cuts)
    assert found == pytest.approx(expected, rel=1e-10)
    if variances == d:
        equation_17 = weight ** (3 * d + 1) / (weight**2 * SHARE * (1 - SHARE)) ** (1.5 * d)
        assert np.exp(found) == pytest.approx(
            equation_17 * np.prod(variance**1.5 * (1 - offsets**2))
        )


@pytest.mark.parametrize("d", [1, 3])
def test_the_full_split_is_inverted_and_has_its_jacobian(d):
    mean, covariance, offset, cut = with_full_covariance(d)
    lower = np.tril_indices(d)

    def symmetric(entries):
        half = jnp.zeros((d, d)).at[lower].set(entries)
        return half + jnp.tril(half, -1).T

    def whole_split(mean, covariance, offset, cut):
        factor = jnp.linalg.cholesky(symmetric(covariance))
        means, covariances = splitting.split(mean, factor, SHARE, offset, symmetric(cut))
        return means, covariances[:, *lower]

    children = splitting.split(mean, np.linalg.cholesky(covariance), SHARE, offset, cut)
    for found, parent in zip(splitting.combine(*children, SHARE), (mean, covariance), strict=True):
        np.testing.assert_allclose(found, parent, rtol=1e-12)
    log_sizes = np.linalg.slogdet(np.array([*children[1], covariance]))[1]
    expected = log_determinant_of(whole_split, mean, covariance[lower], offset, cut[lower])
    found = splitting.log_jacobian(log_sizes, np.linalg.norm(offset), SHARE, d)
    assert found == pytest.approx(expected, rel=1e-10)
