"""Partitions of rows, and their reduction to the moments from which every family starts."""

import numpy as np

from mixpyro._numerics.statistics import Moments
from mixpyro.data.sketch import Sketch
from mixpyro.data.table import Table

START_ROWS = 2000


def start_rows(
    table: Table, rng: np.random.Generator, most: int = START_ROWS, *, filled: bool = True
) -> Sketch:
    """Centred distinct rows on which to build starts, weighted to stand for the whole table."""
    values, weights = table.sketch
    if not filled:
        values = table.profile.sketch.values
    if len(values) > most:
        kept = np.sort(rng.choice(len(values), most, replace=False, p=weights / weights.sum()))
        values, weights = values[kept], np.full(most, table.total / most)
    return Sketch(values - table.centre, weights)


def in_robust_units(rows: Sketch, scales: np.ndarray) -> Sketch:
    """Rescale the rows, with a trace of noise that settles ties between their distances."""
    jitter = 1e-5 * np.random.default_rng(0).standard_normal(rows.values.shape)
    return Sketch(rows.values / scales + jitter, rows.weights)


def moments_of(rows: Sketch, resp: np.ndarray) -> Moments:
    """From responsibilities of shape (rows, K)."""
    values, weights = rows
    mass = resp.T * weights
    counts = mass.sum(axis=1)
    means = mass @ values / np.where(counts > 0, counts, 1.0)[:, None]
    scatters = np.empty((len(counts), values.shape[1], values.shape[1]))
    for component, (mean, share) in enumerate(zip(means, mass, strict=True)):
        gaps = values - mean
        scatters[component] = (gaps.T * share) @ gaps
    return Moments(counts, means, scatters)


def moments_of_labels(rows: Sketch, labels: np.ndarray, k: int) -> Moments:
    """Rows whose label is outside 0..K-1 are left out."""
    return moments_of(rows, labels[:, None] == np.arange(k))


def padded(moments: Moments, slots: int) -> Moments:
    """With empty slots appended."""
    arrays = [np.zeros((slots, *array.shape[1:])) for array in moments]
    for array, filled in zip(arrays, moments, strict=True):
        array[: len(filled)] = filled
    return Moments(*arrays)
