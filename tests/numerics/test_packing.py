import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.numerics.packing import Layout, packed

TREE = {
    "count": np.array(2**31 - 1, dtype=np.int32),
    "flags": np.array([True, False]),
    "nested": (None, np.zeros((0, 2)), np.array([[0.1, -np.inf], [np.nan, 1e-300]])),
}


def test_compiled_code_gets_back_every_leaf_with_its_type(float64):
    layout = Layout.of(TREE)
    found = jax.jit(lambda tree: layout.unpacked(packed(tree, jnp)))(TREE)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, TREE)


def test_numpy_leaves_are_views_of_the_batch():
    batch = np.tile(packed(TREE), (3, 1))
    lanes = Layout.of(TREE).unpacked(batch)
    lanes["nested"][2][1] = [[1, 2], [3, 4]]
    np.testing.assert_array_equal(batch[1], [2**31 - 1, 1, 0, 1, 2, 3, 4])
    np.testing.assert_array_equal(batch[2], packed(TREE))


def test_trees_of_one_shape_share_a_layout():
    assert Layout.of(jax.tree.map(np.ones_like, TREE)) is Layout.of(TREE)
    assert Layout.of(TREE | {"flags": np.zeros(2)}) is not Layout.of(TREE)
