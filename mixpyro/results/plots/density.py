"""The fitted density over the data: a curve for one column, contours for each pair."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import (
    drawn_labels,
    log_density,
    log_joint,
    pooled_components,
    simulate,
)
from mixpyro.results import marginals
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

ENCLOSED = (0.95, 0.8, 0.6, 0.4, 0.2)
_MOST_DRAWS = 100
_SIMULATED_ROWS = 400_000
_CELLS = 90

# A surface holds the horizontal and the vertical grid of two columns, and the density on them with
# shape (vertical, horizontal).
Surface = tuple[np.ndarray, np.ndarray, np.ndarray]


def density(record: Record, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """Plot the fitted density. Contours enclose 20, 40, 60, 80 and 95% of the probability."""
    chosen = canvas.chosen_columns(record, columns)
    if len(chosen) == 1:
        figure, axes = canvas.single(ax)
        _curve(axes, record, chosen[0])
        canvas.legend_above(axes, ax=ax)
    else:
        figure, panels = canvas.pairs(record, chosen, ax)
        rows, surface = canvas.jittered(record, canvas.shown_rows(record)), surfaces(record)
        for axes, across, up in panels:
            axes.scatter(rows[:, across], rows[:, up], 7, canvas.GREY, lw=0, rasterized=True)
            if "categorical" not in map(record.table.kind, (across, up)):
                _contours(axes, *surface([across, up]))
    canvas.footnote(figure, record, chosen, ax)
    return figure


def grid(record: Record, column: int, points: int) -> np.ndarray:
    """Return an even grid across the plot, with finer steps through any narrow component.

    Under a discrete family it holds only whole numbers, between which there is no mass.
    """
    low, high = canvas.span(record, column)
    if record.table.coding and (codes := record.table.coding.columns[column].codes):
        return np.sort(codes)
    if record.is_discrete(column):
        return np.arange(
            np.ceil(max(low, 0) if record.table.coding else low),
            high,
            np.ceil((high - low) / points),
        )
    means = record.parameters["means"][:, column]
    spreads = np.sqrt(record.parameters["covariances"][:, column, column])
    narrow = spreads < 3 * (high - low) / points
    fine = means[narrow, None] + spreads[narrow, None] * np.linspace(-4.5, 4.5, 19)
    return np.unique(np.append(np.linspace(low, high, points), fine).clip(low, high))


def style(record: Record, column: int) -> dict[str, Any]:
    """No line joins categories."""
    return {"lw": 0, "marker": "o"} if record.table.kind(column) == "categorical" else {"lw": 1.6}


def surfaces(record: Record) -> Callable[[list[int]], Surface]:
    """Return a function that gives the density of a pair of columns on a grid.

    The density is exact where it has a closed form, and is otherwise simulated.
    """
    predictive = _thinned_predictive(record)
    integrates = record.family.integrates_missing and "noise_weight" not in predictive
    if record.table.d == 2 or integrates:
        return partial(_exact_surface, record, predictive)
    rng = np.random.default_rng(0)
    drawn = drawn_labels(predictive, _SIMULATED_ROWS, rng)
    rows = simulate(record.underlying, record.noise_box, predictive, drawn, rng)
    return partial(_simulated_surface, record, rows)


def _curve(axes: Axes, record: Record, column: int) -> None:
    canvas.histogram(axes, record, column)
    values = grid(record, column, 400)
    if record.table.d == 1:
        joint = log_joint(record.underlying, record.parameters, values[:, None])
        for component, part in enumerate(np.exp(joint).T[: record.k] if record.k > 1 else ()):
            axes.plot(values, part, color=canvas.colour(component), lw=1.2, linestyle="--")
        predictive = _thinned_predictive(record)
        heights = np.exp(log_density(record.underlying, predictive, values[:, None]))
    else:
        heights = marginals.density(record, values, column)
    axes.plot(values, heights, color=canvas.INK, label="mixture", **style(record, column))


def _contours(axes: Axes, across: np.ndarray, up: np.ndarray, heights: np.ndarray) -> None:
    order = np.argsort(-heights, axis=None)
    mass = (heights * np.outer(np.gradient(up), np.gradient(across))).ravel()[order]
    reached = np.searchsorted(np.cumsum(mass), ENCLOSED)
    # A contour that encloses more probability than the plotted region holds cannot be placed.
    levels = np.unique(heights.ravel()[order[reached[reached < len(order)]]])
    if len(levels):
        axes.contour(across, up, heights, levels, colors=canvas.colour(0), linewidths=1.1)


def _thinned_predictive(record: Record) -> Parameters:
    if not record.predicts_from_draws:
        return record.parameters
    chains, draws = record.draws["weights"].shape[:2]
    step = max(1, chains * draws // _MOST_DRAWS)
    return pooled_components({name: kept[:, ::step] for name, kept in record.draws.items()})


def _exact_surface(record: Record, parameters: Parameters, pair: list[int]) -> Surface:
    across, up = (grid(record, column, _CELLS) for column in pair)
    points = np.full((len(across) * len(up), record.table.d), np.nan)  # NaN is integrated out
    points[:, pair] = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    heights = log_density(record.underlying, parameters, points)
    return across, up, np.exp(heights).reshape(len(up), len(across))


def _simulated_surface(record: Record, rows: np.ndarray, pair: list[int]) -> Surface:
    edges = [np.linspace(*canvas.span(record, column), _CELLS + 1) for column in pair]
    blur = 1.0
    if record.model.is_discrete(record.parameters):
        # Each cell must hold equally many whole numbers, and few cells need no smoothing.
        starts, blur = [grid(record, column, _CELLS) - 0.5 for column in pair], 0.0
        edges = [np.append(one, 2 * one[-1] - one[-2]) for one in starts]
    counts = np.histogram2d(*rows[:, pair].T, bins=edges)[0]  # type: ignore[call-overload]
    area = np.prod([edge[1] - edge[0] for edge in edges])
    across, up = (edge[1:] / 2 + edge[:-1] / 2 for edge in edges)
    return across, up, gaussian_filter(counts.T, blur) / (len(rows) * area)
