"""Passes that Python makes, outside the compiled program, give the local answer."""

import gc
import threading
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

import mixpyro
from mixpyro import EM, GaussianMixture, MultiScaleMixture, Variational
from mixpyro.data import table
from mixpyro.data.rounding import Rounding
from mixpyro.numerics.control import jit_over_rows
from mixpyro.numerics.remote import SharedRows
from mixpyro.numerics.rows import local_rows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")]


def weighted_powers(arguments, block):
    origin, power = arguments
    return ((block.x - origin[:, None]) ** power * block.weight).sum(axis=1)


def variances(rows, origin):
    """Three passes, of which the later need the totals of the earlier."""
    size = rows.total(weighted_powers, (origin, 0))
    mean = origin + rows.total(weighted_powers, (origin, 1)) / size
    return rows.total(weighted_powers, (mean, 2)) / size


@jit_over_rows
def staged(control, function, rows, origin):
    return control.stage(function)(rows, origin)


@pytest.fixture
def passes(monkeypatch):
    """The thread of each pass over shared rows, and a weak reference to those rows."""
    seen, original = [], SharedRows.partial_totals

    def noted(self, *arguments):
        seen.append((threading.current_thread(), weakref.ref(self)))
        return original(self, *arguments)

    monkeypatch.setattr(SharedRows, "partial_totals", noted)
    return seen


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("n", [5, 1024, 1025, 5000])
def test_local_and_shared_totals_equal_numpy(n, passes):
    rng = np.random.default_rng(n)
    values, weights = rng.normal(size=(n, 3)), rng.random(n)
    rows = local_rows(values, weights, np.array([1.0, 0, -2]), Rounding.uniform(np.zeros(3)))
    expected = np.cov(values.T, aweights=weights, bias=True).diagonal()
    for given in (rows, SharedRows(rows)):
        np.testing.assert_allclose(staged(variances, given, jnp.ones(3)), expected, rtol=1e-12)
    assert [thread for thread, _ in passes] == 3 * [threading.current_thread()]


def clusters(n):
    rng = np.random.default_rng(n)
    return rng.standard_t(6, size=(n, 2)) + 6 * rng.integers(2, size=(n, 1))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GaussianMixture(2, "VVV"), EM()),
        (GaussianMixture(range(1, 4), "VVV"), Variational(starts=1)),
        (MultiScaleMixture(2), EM()),
        (MultiScaleMixture(2), Variational(starts=1)),
    ],
    ids=["em", "variational", "multi-scale-em", "multi-scale-variational"],
)
def test_shared_rows_give_the_local_fit(model, method, passes, lowerings, monkeypatch):
    x = clusters(5000)
    expected = mixpyro.fit(x, model, method)
    assert passes == []
    monkeypatch.setattr(table, "_SHARED_ROWS", 0)
    found = mixpyro.fit(x, model, method)
    assert found.k == expected.k
    for name in ("weights", "means", "log_likelihood", "trace"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)

    gc.collect()
    assert {rows() for _, rows in passes} == {None}, "a finished fit lets its rows go"
    lowerings.clear()
    mixpyro.fit(clusters(5100), model, method)
    assert lowerings == [], "a similar table compiles nothing"
