"""Data and checks that the tests of variational EM share."""

import numpy as np


def heavy_pair(n, d=2, df=4.0, gap=12.0, seed=0):
    """Two correlated Student clusters, in the order that a fit reports them, and the labels."""
    rng = np.random.default_rng(seed)
    labels = (np.arange(n) >= 0.4 * n).astype(int)
    mixing = np.eye(d) + 0.3 * rng.standard_normal((2, d, d))
    x = (mixing[labels] @ rng.standard_t(df, (n, d, 1)))[..., 0]
    return x + gap / np.sqrt(d) * labels[:, None], labels


def worst_fall(fit):
    """The largest relative fall of the free energy between eliminations."""
    gains = np.delete(np.diff(fit.trace), fit.record.details["eliminations"] - 1)
    return -gains.min() / abs(fit.trace[-1])
