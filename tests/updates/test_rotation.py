import jax
import numpy as np
import pytest

from mixpyro.models.multi_scale.rotation import best_turn
from mixpyro.numerics.compiled import rotations

pytestmark = pytest.mark.usefixtures("float64")


def scatters(d):
    roots = np.random.default_rng(0).standard_normal((3, d, d, d))
    return roots @ roots.mT


def cost(rows, matrices):
    return np.einsum("...mi,...mij,...mj->...", rows, matrices, rows)


def test_in_the_plane_one_turn_is_the_best_of_all():
    angles = np.linspace(0, np.pi, 10_000)
    cos, sin = np.cos(angles), np.sin(angles)
    every_turn = np.moveaxis([[cos, sin], [-sin, cos]], -1, 0)[:, None]
    found = cost(jax.jit(best_turn)(scatters(2)), scatters(2))
    np.testing.assert_allclose(found, cost(every_turn, scatters(2)).min(axis=0), atol=1e-6)


@pytest.mark.parametrize("d", [4, 13])
def test_it_is_the_general_sweep(d):
    identity = np.broadcast_to(np.eye(d), (3, d, d))
    general = jax.jit(rotations.rotate_axes)(identity, scatters(d), identity)
    np.testing.assert_allclose(jax.jit(best_turn)(scatters(d)), general.mT, atol=1e-10)
