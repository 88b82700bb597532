import numpy as np
import pytest
from scipy import stats

from mixpyro.numerics import matrices
from mixpyro.numerics.batch import Batch


def covariances(d, count=3):
    factors = np.random.default_rng(d).normal(size=(count, d, 2 * d))
    return factors @ factors.mT


@pytest.mark.parametrize("d", [1, 5, 20])
def test_inverses_whatever_the_units(d):
    plain, units = covariances(d), np.geomspace(1e-9, 1e9, d)
    inverses, log_determinants = matrices.inverted(plain * units * units[:, None])
    np.testing.assert_allclose(inverses * units * units[:, None], np.linalg.inv(plain), atol=1e-12)
    expected = np.linalg.slogdet(plain)[1] + 2 * np.log(units).sum()
    np.testing.assert_allclose(log_determinants, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("d", [3, 20])
def test_a_failure_stays_in_its_own_matrix(d):
    stack = covariances(d, 5)
    stack[1, 0, 1] = stack[1, 1, 0] = 10 * stack[1].max()
    stack[4] = np.nan
    with np.errstate(all="ignore"):
        inverses, log_determinants = matrices.inverted(stack)
    assert np.isnan(log_determinants).tolist() == [False, True, False, False, True]
    np.testing.assert_allclose(inverses[[0, 2, 3]], np.linalg.inv(stack[[0, 2, 3]]), atol=1e-12)
    axes = matrices.principal_axes(stack)[:4]
    falling = np.linalg.eigvalsh(stack[:4])[:, ::-1]
    np.testing.assert_allclose(matrices.along_axes(stack[:4], axes), falling, atol=1e-9)


def cost(axes, stack, pulls):
    return np.einsum("...im,kij,...jm,km->...", axes, stack, axes, pulls)


def test_in_the_plane_one_turn_is_the_best_of_all():
    stack, pulls = covariances(2), np.random.default_rng(0).uniform(1, 2, (3, 2))
    angles = np.linspace(0, np.pi, 10_000)
    every_turn = np.moveaxis(
        [[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]], -1, 0
    )
    found = matrices.turned_together(np.tile(np.eye(2), (3, 1, 1)), stack, pulls, Batch([3]))[0]
    assert cost(found, stack, pulls) == pytest.approx(
        cost(every_turn, stack, pulls).min(), abs=1e-6
    )


@pytest.mark.parametrize("d", [3, 14])
def test_turns_never_raise_the_cost_and_end_where_its_gradient_vanishes(d):
    stack, pulls = covariances(d), np.random.default_rng(0).uniform(1, 2, (3, d))
    axes = np.tile(stats.ortho_group(d).rvs(random_state=0), (3, 1, 1))
    costs = []
    for _ in range(3000):
        axes = matrices.turned_together(axes, stack, pulls, Batch([3]))
        costs.append(cost(axes[0], stack, pulls))
    assert np.diff(costs).max() < 1e-12 * costs[0]
    np.testing.assert_allclose(axes[0].T @ axes[0], np.eye(d), atol=1e-11)
    moments = np.einsum("km,kmj->mj", pulls, axes.mT @ stack @ axes)
    np.testing.assert_allclose(moments, moments.T, atol=1e-6 * costs[0])


def test_turns_keep_their_relative_accuracy_whatever_the_units():
    plain = covariances(14)
    units = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, 14))
    stack, axes = plain * units * units[:, None], np.tile(np.eye(14), (3, 1, 1))
    for _ in range(100):
        pulls = 1 / matrices.along_axes(stack, axes)
        axes = matrices.turned_together(axes, stack, pulls, Batch([1, 1, 1]))
    # By Hadamard's inequality, only eigenvectors bring this product down to the determinant.
    expected = np.linalg.slogdet(plain)[1] + 2 * np.log(units).sum()
    found = np.log(matrices.along_axes(stack, axes)).sum(axis=1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
