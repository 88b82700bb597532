import numpy as np
import pytest
from scipy import linalg, stats

import mixpyro
from mixpyro.data.intake import as_table
from mixpyro.data.recording import Recording
from mixpyro.models.observed import Observed
from mixpyro.results import relabel

COUNT = 200
MULTI_SCALE = mixpyro.MultiScaleMixture().plain_family("multi-scale")
GAUSSIAN = mixpyro.GaussianMixture().plain_family("VVV")


def relabelled(draws, family=MULTI_SCALE):
    """On rows from the first draw."""
    first = {name: values[0] for name, values in draws.items()}
    labels = np.arange(200) % len(first["weights"])
    table = as_table(family.simulate(first, labels, np.random.default_rng(2)))
    return relabel.relabelled(Observed(family, Recording.exact(table.d)), table, draws)


def draws_about(means, scales, shared=False):
    rng = np.random.default_rng(0)
    k, d = np.shape(means)
    axes = stats.ortho_group.rvs(d, size=k, random_state=rng)
    wobble = 0.03 * rng.standard_normal((COUNT, k, d, d))
    axes = axes @ linalg.expm(wobble - wobble.mT)
    axes = axes[:, [0] * k] if shared else axes
    scales = scales * np.exp(0.05 * rng.standard_normal((COUNT, k, d)))
    return {
        "weights": rng.dirichlet(np.full(k, 100), COUNT),
        "means": means + 0.05 * rng.standard_normal((COUNT, k, d)),
        "covariances": axes * scales[:, :, None] ** 2 @ axes.mT,
        "axes": axes,
        "scales": scales,
        "tail_weights": 1 / scales,
    }


def scrambled(draws, shared=False):
    rng, draws = np.random.default_rng(1), {name: value.copy() for name, value in draws.items()}
    k, d = draws["means"].shape[1:]
    for at in range(COUNT):
        order = rng.permutation(k)
        for value in draws.values():
            value[at] = value[at, order]
        for group in [slice(None)] if shared else range(k):
            order, signs = rng.permutation(d), rng.choice([-1, 1], d)
            draws["axes"][at, group] = draws["axes"][at, group][..., order] * signs
            for name in ("scales", "tail_weights"):
                draws[name][at, group] = draws[name][at, group][..., order]
    return draws


@pytest.mark.parametrize("shared", [False, True])
def test_components_axes_and_signs_are_restored(shared):
    truth = draws_about([[0, 9, 0], [1, 0, 0], [2, 0, 9]], [3.0, 1.0, 0.3], shared)
    found = relabelled(scrambled(truth, shared))
    np.testing.assert_array_equal(found["means"], truth["means"])
    # One signed permutation of each component's axes, the same in every draw, is all that is left.
    change = truth["axes"].mT @ found["axes"]
    np.testing.assert_allclose(change, np.broadcast_to(change[0].round(), change.shape), atol=1e-12)
    for name in ("scales", "tail_weights"):
        np.testing.assert_allclose(found[name], (truth[name][:, :, None] @ change**2)[:, :, 0])
    assert (found["axes"] == found["axes"][:, :1]).all() == shared


def test_components_with_one_centre_are_told_apart_by_size_in_any_units():
    units = np.array([1e-9, 1e9])
    draws = scrambled(draws_about(np.zeros((2, 2)), np.array([[1.0], [4.0]])))
    draws = {
        "weights": draws["weights"],
        "means": draws["means"] * units,
        "covariances": draws["covariances"] * np.outer(units, units),
    }
    variances = relabelled(draws, GAUSSIAN)["covariances"][:, :, 0, 0]
    assert np.ptp(variances.argmax(axis=1)) == 0


def test_the_mean_is_a_valid_mixture():
    draws = draws_about([[0, 9], [1, 0]], [3.0, 1.0])
    mean = relabel.posterior_mean(MULTI_SCALE, relabelled(scrambled(draws)))
    np.testing.assert_allclose(mean["axes"].mT @ mean["axes"], [np.eye(2)] * 2, atol=1e-14)
    # The axes wobble by 0.04 radians, which moves their covariances by about 0.04^2 x 9.
    np.testing.assert_allclose(mean["covariances"], draws["covariances"].mean(axis=0), atol=0.03)
