import jax
import numpy as np
import pytest
from scipy import stats

from mixpyro.numerics.compiled import rotations

pytestmark = pytest.mark.usefixtures("float64")


def problem(d):
    """Three sets of axes, matrices and coefficients."""
    rng = np.random.default_rng(d)
    factors = rng.normal(size=(3, d, 2 * d))
    return stats.ortho_group(d).rvs(3, rng), factors @ factors.mT, rng.uniform(1, 2, (3, d))


def plain_sweep(axes, matrices, coefficients):
    """Turn one pair at a time to the lowest eigenvector of its 2 x 2 problem."""
    axes = axes.copy()
    for partners in rotations.tournament(len(axes)):
        for pair in ([m, other] for m, other in enumerate(partners) if m < other):
            plane, contrast = axes[:, pair], coefficients[:, pair] @ [1, -1]
            axes[:, pair] = plane @ np.linalg.eigh(plane.T @ (matrices.T @ contrast) @ plane)[1]
    return axes


@pytest.mark.parametrize("d", [2, 3, 6, 7])
def test_every_pair_of_axes_meets_once(d):
    pairs = [(j, m) for row in rotations.tournament(d) for j, m in enumerate(row) if j < m]
    assert sorted(pairs) == [(j, m) for j in range(d) for m in range(j + 1, d)]


@pytest.mark.parametrize("d", [2, 5, 14])
def test_a_sweep_of_shared_axes_is_the_plain_one(d):
    axes, matrices, coefficients = problem(d)
    expected = plain_sweep(axes[0], matrices, coefficients)
    found = jax.jit(rotations.rotate_axes)(axes[0], matrices, coefficients)
    np.testing.assert_allclose(np.abs(expected.T @ found), np.eye(d), atol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5])
def test_eigenvalues_at_every_rank(d):
    factors = np.random.default_rng(d).normal(size=(1000, d, d))
    factors *= np.arange(d) < (np.arange(1000) % (d + 1))[:, None, None]
    matrices = factors @ factors.mT
    found = jax.jit(rotations.eigenvalues)(matrices)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(matrices), atol=1e-12)
