import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mixpyro._numerics.remote import SharedRows, jit_over_rows
from mixpyro._numerics.rows import local_rows
from mixpyro._numerics.stepwise import stepwise

pytestmark = pytest.mark.usefixtures("float64")


def looping(double, x):
    """Calls ``double`` from inside each kind of control flow."""
    grown = jax.vmap(lambda y: jax.lax.while_loop(lambda z: z.sum() < 50, double, y))(x)
    last, seen = jax.lax.scan(
        lambda carry, row: (double(carry) - row * x[0], carry.sum()), x[0], grown, reverse=True
    )
    chosen = [jax.lax.cond(sign * last[0] > 0, double, jnp.cos, last) for sign in (1, -1)]
    return {"seen": seen, "chosen": jax.jit(double)(sum(chosen)), "literal": 1.5}


def test_equals_the_compiled_program_and_calls_back_on_this_thread():
    threads = []

    def on_host(value):
        threads.append(threading.current_thread())
        return 2 * np.asarray(value)

    def by_callback(value):
        return jax.pure_callback(on_host, value, value, vmap_method="sequential")

    x = np.array([[1.0, 2.0], [0.1, 0.3], [40.0, 30.0]])
    found = stepwise(lambda x: looping(by_callback, x), x)(x)
    expected = jax.jit(lambda x: looping(lambda value: 2 * value, x))(x)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-14)
    assert set(threads) == {threading.current_thread()}


def weighted_powers(power, block):
    return (block.x**power * block.weight).sum(axis=1)


@pytest.mark.parametrize("n", [5, 1024, 1025, 5000])
def test_local_and_shared_totals_equal_numpy(n):
    rng = np.random.default_rng(n)
    values, weights, centre = rng.normal(size=(n, 3)), rng.random(n), np.array([1.0, 0, -2])
    compiled = jit_over_rows(lambda function, rows, power: rows.total(function, power))
    total = partial(compiled, weighted_powers)
    rows, keeper = local_rows(values, weights, centre), threading.Event()
    expected = weights @ (values - centre) ** 2
    np.testing.assert_allclose(total(rows, 2), expected, rtol=1e-12)
    np.testing.assert_allclose(
        total(SharedRows(rows).rows_kept_by(keeper), 2), expected, rtol=1e-12
    )
