"""Tables long enough to be swept in blocks, whose last blocks are part or all padding."""

import jax
import numpy as np
import pytest
from scipy import stats

from mixpyro import GaussianMixture, SharedAxesMixture
from mixpyro.inference.reversible_jump import gibbs
from mixpyro.numerics.compiled import blocks
from tests.inference.reversible_jump.support import sampler_of

pytestmark = pytest.mark.usefixtures("float64")

N = 4500
X = np.random.default_rng(0).normal(size=(N, 2)) * [1, 3] + [5, 0]
X[::2] = X[::2].round()  # so that the cells' widths differ


def started(model):
    sampler = sampler_of(model, X, {})
    chain = sampler.start(3, np.random.default_rng(0))
    target = sampler.target(len(chain.active))
    assert blocks._is_long((target.rows,))
    return target, chain


@pytest.mark.parametrize("model", [GaussianMixture(3, "VVV"), SharedAxesMixture(3)])
def test_moments_of_labels_and_of_weights_are_numpys(model):
    target, chain = started(model)
    members = chain.labels == np.arange(3)[:, None]
    by_label = jax.jit(gibbs.summarise)(target, chain, target.rows).statistics
    by_weight = jax.jit(target.statistics)(chain.shared, target.rows, members)
    for statistics in (by_label, by_weight):
        for slot, own in enumerate(members):
            rows = target.rows[:, own]
            scatter = np.cov(rows, bias=True) * own.sum()
            axes = getattr(chain.shared, "axes", np.eye(2))
            scatter += axes.T * target.rounding[:, own].sum(axis=1) @ axes
            if not target.conditionals.needs_cross_products:
                scatter = np.diag(scatter)
            assert statistics.counts[slot] == own.sum()
            np.testing.assert_allclose(statistics.means[slot], rows.mean(axis=1), atol=1e-12)
            np.testing.assert_allclose(statistics.scatters[slot], scatter, rtol=1e-11)


@pytest.mark.parametrize("n", [4096, 4097, N, 6144])
def test_every_row_is_visited_once(n):
    x = np.random.default_rng(1).normal(size=(2, 6144)) * (np.arange(6144) < n)
    densities = blocks.mapped(jax.scipy.stats.norm.logpdf, n, x)
    np.testing.assert_allclose(densities[:, :n], stats.norm.logpdf(x[:, :n]), rtol=1e-14)
    squares = blocks.summed(lambda x: x @ x.T, n, x)
    np.testing.assert_allclose(squares, x @ x.T, rtol=1e-11)
