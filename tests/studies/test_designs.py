import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import mixpyro
from mixpyro.designs import Design, arnaud, ring, zhang

PUBLISHED = json.loads((Path(__file__).parents[1] / "reference/reversible-jump.json").read_text())
# The false-alarm rate of each Kolmogorov-Smirnov test.
LEVEL = 1e-4


@pytest.mark.parametrize("number", range(1, 6))
def test_zhangs_designs_are_those_of_the_paper(number):
    design, published = zhang(number), PUBLISHED["zhang_designs"][str(number)]
    for name in ("sizes", "means", "covariances"):
        np.testing.assert_allclose(getattr(design, name), published[name], atol=1e-12)
    assert np.bincount(design.sample(0)[1]).tolist() == published["sizes"]


def test_clusters_have_their_covariances():
    design, published = zhang(5), PUBLISHED["zhang_designs"]["5"]
    x, labels = design.sample(0, n=30_000)
    for at, covariance in enumerate(published["covariances"]):
        gaps = x[labels == at] - published["means"][at]
        distances = np.einsum("ni,ij,nj->n", gaps, np.linalg.inv(covariance), gaps)
        assert stats.kstest(distances, stats.chi2(4).cdf).pvalue > LEVEL


@pytest.mark.parametrize(("table", "gap"), [(1, 2), (2, 1)])
def test_arnauds_designs_follow_the_papers_scale_mixture(table, gap):
    x, labels = arnaud(table).sample(0, n=30_000)
    rng = np.random.default_rng(1)
    weights = rng.gamma([2, 100], size=x.shape)
    expected = rng.standard_normal(x.shape) / np.sqrt(weights * [2, 0.2])
    gaps = x - np.outer(labels - 1, [0, gap])
    assert (stats.ks_2samp(gaps, expected).pvalue > LEVEL).all()
    assert arnaud(table).n == 900


def test_tails_lie_along_each_clusters_own_axes():
    design = ring([5000, 5000], d=3, scales=[2, 1, 0.5], df=[1, 5, np.inf])
    x, labels = design.sample(0)
    along = (x[labels == 1] - design.means[1]) @ design.axes[1]
    for values, law in zip(
        along.T, [stats.cauchy(0, 2), stats.t(5), stats.norm(0, 0.5)], strict=True
    ):
        assert stats.kstest(values, law.cdf).pvalue > LEVEL


@pytest.mark.parametrize(("k", "d"), [(2, 2), (3, 1), (3, 4), (7, 2)])
def test_neighbours_on_a_ring_are_a_gap_apart(k, d):
    assert pdist(ring([10] * k, 3.5, d).means).min() == pytest.approx(3.5)


def test_covariances_in_mixed_units_survive():
    units = np.array([1e-4, 1.0, 1e4])
    covariance = (np.eye(3) + 1) * np.outer(units, units)
    design = Design.from_covariances([10], np.zeros((1, 3)), covariance)
    np.testing.assert_allclose(design.covariances[0], covariance, rtol=1e-6)


def test_outliers_and_rounding():
    design = Design([30, 10], [[0, 0], [10, 0]], [1, 2], outliers=2000, rounding=[0.5, 0])
    x, labels = design.sample(0)
    assert (x[:, 0] % 0.5 == 0).all()
    assert (x[:, 0].min(), x[:, 0].max()) == (-6, 16)
    assert stats.kstest(x[labels == -1, 1], stats.uniform(-12, 24).cdf).pvalue > LEVEL


def test_a_seed_repeats_a_sample_and_another_size_keeps_the_shares():
    design = dataclasses.replace(zhang(5), outliers=50)
    np.testing.assert_array_equal(design.sample(3)[0], design.sample(np.random.default_rng(3))[0])
    assert not np.array_equal(design.sample(3)[0], design.sample(4)[0])
    assert np.bincount(design.sample(0, n=12)[1] + 1).tolist() == [2, 4, 3, 3]
    assert all(len(design.sample(0, n=n)[0]) == n for n in range(1, 20))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Design(100, [0]), "sizes must list"),
        (lambda: Design([0.5, 0.5], [0, 1]), "whole number"),
        (lambda: Design([5, 5], [[0, 0]]), "one row of means for each"),
        (lambda: Design([5], [[0, 0]], [1, 2, 3]), r"broadcast to shape \(1, 2\)"),
        (lambda: Design([5], [0], 0), "positive"),
        (lambda: Design([5], [0], df=np.nan), "NaN"),
        (lambda: Design([5], [[0, 0]], axes=[[2, 1], [1, 2]]), "from_covariances"),
        (lambda: Design.from_covariances([5], [[0, 0]], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: Design.from_covariances([5], [[0, 0]], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: zhang(6), "1 to 5"),
        (lambda: arnaud(3), "Tables 1 and 2"),
        (lambda: zhang(1).sample(-1), "seed"),
    ],
)
def test_bad_designs_are_refused(make, message):
    with pytest.raises(mixpyro.InputError, match=message):
        make()
