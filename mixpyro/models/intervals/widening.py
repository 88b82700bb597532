"""The doubt that hidden cells leave, which a factorised posterior ignores.

That posterior is as narrow as if every cell had been seen. By the missing-information principle
(Little and Rubin 2002), a cell loses the part of its score's variance that is still unknown.
This is reckoned for each column of a component by itself, and as for a normal.
"""

import numpy as np

from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.intervals.filter import Step
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.matrices import diagonal, from_axes

_MOST_ROWS = 2000


def widened(bound: BoundModel, point: Parameters, draws: Parameters) -> Parameters:
    """Stretch the draws of each mean and log spread about the point estimate."""
    family = bound.family
    if family.of_normal_columns is None:  # other cells are only ever missing, which is allowed for
        return draws
    counts, worth = _information(bound, point)
    own = _widened(bound, family.normal_part(point), family.normal_part(draws), counts, worth)
    return family.with_normal_part(draws, own)


def _widened(
    bound: BoundModel, point: Parameters, draws: Parameters, counts: np.ndarray, worth: np.ndarray
) -> Parameters:
    of_means, of_spreads = worth
    means = point["means"] + (draws["means"] - point["means"]) * np.sqrt(counts / of_means)
    if "axes" in point:
        powers = np.sqrt(counts / np.einsum("kj,kjm->km", of_spreads, point["axes"] ** 2))
        scales = point["scales"] * (draws["scales"] / point["scales"]) ** powers
        units = point.get("column_scales", np.ones_like(point["means"]))
        covariances = from_axes(scales**2, draws["axes"]) * units[..., None] * units[:, None]
        return draws | {"means": means, "scales": scales, "covariances": covariances}

    # What the components or the columns share stays shared.
    structure = bound.family.of_normal_columns.assumes.structure
    pooled = (0,) * (structure.volume == "E") + (1,) * (structure.form == "spherical")
    shares = of_spreads.mean(pooled, keepdims=True) / counts.mean(pooled, keepdims=True)
    ratios = diagonal(draws["covariances"]) / diagonal(point["covariances"])
    units = ratios ** ((shares**-0.5 - 1) / 2)
    covariances = draws["covariances"] * (units[..., None] * units[..., None, :])
    return draws | {"means": means, "covariances": covariances}


def _information(bound: BoundModel, point: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's rows, (K, 1), and their worth for its means and spreads, (2, K, d).

    All include one row for the prior.
    """
    rows, weights = bound.table.labelled.profile.distinct_rows.thinned(_MOST_ROWS)
    weights = weights * bound.table.total / weights.sum()
    mass = predictive.probabilities(bound.observed, point, rows).T[: len(point["means"])] * weights
    low, high, noise, _ = bound.recording.normal.intervals(bound.recording.normal_rows(rows))
    worth, point = [], bound.family.normal_part(point)
    for own, mean, variance in zip(
        mass, point["means"], diagonal(point["covariances"]), strict=True
    ):
        with np.errstate(invalid="ignore"):
            cell = Step.of(mean, variance, low, high, noise)
        # These are the cumulants of a standardised value, given its cell.
        first, second = cell.share**0.5 * cell.slope, 1 + cell.share * cell.curvature
        third, fourth = (0.0, 0.0) if cell.cut is None else cell.cut.cumulants()
        higher = (fourth * cell.share**2 + 4 * first * third * cell.share**1.5) * ~cell.is_point
        of_square = 2 * second**2 + 4 * first**2 * second + higher
        worth.append([own @ (1 - second), own @ (1 - of_square / 2)])
    return 1 + mass.sum(axis=1, keepdims=True), 1 + np.maximum(worth, 0.0).swapaxes(0, 1)
