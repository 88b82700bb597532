"""Variational EM beside scikit-learn's."""

import warnings
from collections.abc import Iterator

from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture

import mixpyro
from benchmarks import harness
from benchmarks.harness import Figure


def default_fit() -> Figure:
    x = mixpyro.designs.arnaud(1).sample(seed=0)[0]
    peer = BayesianGaussianMixture(n_components=10, n_init=10, max_iter=1000, random_state=0)
    mixpyro.fit(x, mixpyro.MultiScaleMixture())
    ours, theirs = harness.in_turn(
        lambda: harness.once(lambda: mixpyro.fit(x, mixpyro.MultiScaleMixture())),
        lambda: harness.once(lambda: peer.fit(x)),
    )
    return Figure(
        "Default multiple-scale fit, n = 900, against scikit-learn's Gaussian fit; ten starts each",
        theirs / ours,
        "times faster",
        target=1,
        detail=f"{ours:.2f} s against {theirs:.2f} s",
    )


def gaussian_iteration() -> Figure:
    x, labels = harness.clusters(100_000, 8, 10)

    def our_run(iterations: int) -> None:
        method = mixpyro.Variational(init=labels, tol=0, max_iter=iterations)
        mixpyro.fit(x, mixpyro.GaussianMixture(10, "VVV"), method)

    def their_run(iterations: int) -> None:
        settings = {"tol": 0, "max_iter": iterations, "init_params": "k-means++", "random_state": 0}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            BayesianGaussianMixture(n_components=10, **settings).fit(x)

    ours, theirs = harness.in_turn(
        harness.iteration_timer(our_run, 10, 210), harness.iteration_timer(their_run, 1, 11)
    )
    return Figure(
        "Variational VVV iteration, n = 100,000, d = 8, K = 10, against scikit-learn",
        theirs / ours,
        "times faster",
        target=10,
        detail=f"{1e3 * ours:.1f} ms against {1e3 * theirs:.0f} ms",
    )


def figures() -> Iterator[Figure]:
    yield default_fit()
    yield gaussian_iteration()
