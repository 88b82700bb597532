import jax
import jax.numpy as jnp
import numpy as np
from mixpyro.inference.gradient.lifting import lifted

X = np.ones(2000, dtype=np.float32)
call = jax.jit(lambda function, x: function(x))


def test_functions_that_differ_in_constants_share_their_operations():
    def affine(slope, offsets):
        return lifted(lambda x: {"y": slope * x + offsets}, X)[0]

    first, second = affine(2.0, X), affine(3.0, 5 * X)
    assert first.operations == second.operations
    assert (call(first, X)["y"][0], call(second, X)["y"][0]) == (3, 8)


def test_constants_that_stay_inside_are_never_confused():
    def nested(last):
        offsets = np.append(X[:-1], np.float32(last))
        return lifted(lambda x: jax.jit(lambda x: jnp.sin(0 * x) + offsets)(x), X)[0]

    assert (call(nested(2), X)[-1], call(nested(3), X)[-1]) == (2, 3)
