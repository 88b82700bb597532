"""Plots of each row's component, and of the uncertainty of that label."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mixpyro.results import mixture
from mixpyro.results.memberships import Memberships
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

_ELLIPSE_RADIUS = 2.0
_LEGEND_ROWS = 16


def classification(record: Record, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """Plot the rows by component, with ellipses at two standard deviations (or scale units)."""
    return _draw(record, columns, ax, by_doubt=False)


def uncertainty(record: Record, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """Plot the rows by component, each sized by the probability that its label is wrong."""
    return _draw(record, columns, ax, by_doubt=True)


def _draw(record: Record, columns: Any, ax: Axes | None, *, by_doubt: bool) -> Figure:
    chosen = canvas.chosen_columns(record, columns)
    rows = canvas.shown_rows(record)
    shares = Memberships.of(record).probabilities(rows)
    labels, doubt = shares.argmax(axis=1), 1 - shares.max(axis=1)
    labels[labels == record.k] = mixture.NOISE_LABEL
    groups = [*range(record.k), *[mixture.NOISE_LABEL] * ("noise_weight" in record.parameters)]
    size = np.clip(500 / np.sqrt(len(rows)), 5, 30) / np.sqrt(max(len(chosen) - 1, 1))
    sizes = size * (0.15 + 12 * doubt) if by_doubt else np.full(len(rows), size)

    if len(chosen) == 1:
        figure, axes = canvas.single(ax)
        heights = doubt if by_doubt else _strips(axes, labels, groups)
        _scatter(axes, rows[:, chosen[0]], heights, labels, np.full(len(rows), size))
        name = canvas.literal(record.table.columns[chosen[0]])
        axes.set(xlim=canvas.span(record, chosen[0]), xlabel=name)
        axes.set_ylabel("probability that the label is wrong" if by_doubt else "component")
        if by_doubt:
            axes.set_ylim(-0.02, max(0.5, doubt.max()) + 0.02)
    else:
        figure, panels = canvas.pairs(record, chosen, ax)
        for axes, across, up in panels:
            _scatter(axes, rows[:, across], rows[:, up], labels, sizes)
            _ellipses(axes, record, [across, up])
    if len(groups) > 1:
        _legend(figure, axes, groups, outside=ax is None, in_corner=len(chosen) > 2)
    canvas.footnote(figure, record, chosen, ax)
    return figure


def _strips(axes: Axes, labels: np.ndarray, groups: list[int]) -> np.ndarray:
    """Return jittered heights that put each component's rows in a band of their own."""
    axes.set_ylim(min(groups) - 0.6, max(groups) + 0.6)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return labels + np.random.default_rng(0).uniform(-0.25, 0.25, len(labels))


def _scatter(
    axes: Axes, x: np.ndarray, y: np.ndarray, labels: np.ndarray, sizes: np.ndarray
) -> None:
    # Small groups go last, so that large ones do not hide them.
    present, counts = np.unique(labels, return_counts=True)
    for group in present[np.argsort(-counts, kind="stable")]:
        own = labels == group
        style = {"color": canvas.colour(group), "marker": canvas.marker(group)}
        axes.scatter(x[own], y[own], sizes[own], alpha=0.7, lw=0, rasterized=True, **style)  # type: ignore[arg-type]


def _ellipses(axes: Axes, record: Record, pair: list[int]) -> None:
    means = record.parameters["means"][:, pair]
    covariances = record.parameters["covariances"][:, pair][:, :, pair]
    for component, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        axes.plot(*ellipse(mean, covariance).T, color=canvas.colour(component), lw=1.3)
    axes.plot(*means.T, "+", color=canvas.INK, markersize=7)


def ellipse(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return points, (m, 2), at one Mahalanobis distance, without mixing the columns' units."""
    spread = np.sqrt(np.diag(covariance))
    lag = np.arccos(np.clip(covariance[0, 1] / spread.prod(), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 121)[:, None]
    return mean + _ELLIPSE_RADIUS * spread * np.cos(angles + np.array([0, lag]))


def _legend(
    figure: Figure, axes: Axes, groups: list[int], *, outside: bool, in_corner: bool
) -> None:
    handles = [
        Line2D(
            [],
            [],
            linestyle="",
            marker=canvas.marker(group),
            color=canvas.colour(group),
            label="noise" if group == mixture.NOISE_LABEL else str(group),
        )
        for group in groups
    ]
    style: dict[str, Any] = {"title": "component", "frameon": False}
    style["ncols"] = -(-len(groups) // (_LEGEND_ROWS // 2 if in_corner else _LEGEND_ROWS))
    if outside:
        place: Any = "upper right" if in_corner else "outside right upper"
        figure.legend(handles=handles, loc=place, **style)
    else:
        axes.legend(handles=handles, **style)
