"""Fitted Gaussian components on new rows, in NumPy. Missing cells are integrated out."""

from collections.abc import Iterator

import numpy as np

from mixpyro.models.base import Parameters


def log_densities(parameters: Parameters, x: np.ndarray) -> np.ndarray:
    means, covariances = parameters["means"], parameters["covariances"]
    result = np.zeros((*means.shape[:-1], len(x)))
    for rows, seen in _patterns(x):
        if seen.all() and "axes" in parameters:
            # Axes and scales keep digits that their product may have lost.
            scales = parameters["scales"]
            whiten = parameters["axes"] / scales[..., None, :]
        else:
            factor = np.linalg.cholesky(covariances[..., seen, :][..., seen])
            scales = np.diagonal(factor, axis1=-2, axis2=-1)
            whiten = np.linalg.inv(factor / scales[..., None]).mT / scales[..., None]
        z = (x[rows][:, seen] - means[..., None, seen]) @ whiten
        constant = np.log(scales).sum(axis=-1) + seen.sum() * np.log(2 * np.pi) / 2
        result[..., rows] = -np.einsum("...j,...j->...", z, z) / 2 - constant[..., None]
    return result.mT


def conditional_means(parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Each row under each component, (K, n, d), with its missing cells at their expectation."""
    means, covariances = parameters["means"], parameters["covariances"]
    filled = np.broadcast_to(x, (len(means), *x.shape)).copy()
    for rows, seen in _patterns(x):
        across = covariances[:, seen]
        slopes = np.linalg.solve(across[..., seen], across)
        expected = means[:, None] + (x[rows][:, seen] - means[:, None, seen]) @ slopes
        filled[:, rows] = np.where(seen, x[rows], expected)
    return filled


def simulate(parameters: Parameters, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = rng.standard_normal((len(labels), parameters["means"].shape[-1]))
    order = np.argsort(labels, kind="stable")
    present, first = np.unique(labels[order], return_index=True)
    factors = np.linalg.cholesky(parameters["covariances"][present])
    for factor, members in zip(factors, np.split(order, first[1:]), strict=False):
        rows[members] = rows[members] @ factor.T
    return rows + parameters["means"][labels]


def _patterns(x: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """The rows of each pattern of observed cells, with that pattern."""
    seen = ~np.isnan(x)
    if seen.all():
        yield slice(None), np.ones(x.shape[1], dtype=bool)
        return
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        yield np.flatnonzero(which == index), pattern
