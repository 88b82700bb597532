"""Plots of each row's component, and of the uncertainty of that label."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mixpyro.models import predictive
from mixpyro.results.memberships import Memberships
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

_ELLIPSE_RADIUS = 2.0
_LEGEND_ROWS, _NAME_LETTERS = 16, 20
_FARTHEST = 2.0  # widths of the frame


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
    labels, doubt = predictive.most_probable(shares, record.k), 1 - shares.max(axis=1)
    rows = canvas.jittered(record, rows)
    size = mark_size(len(rows)) / np.sqrt(max(len(chosen) - 1, 1))
    sizes = size * (0.15 + 12 * doubt) if by_doubt else np.full(len(rows), size)

    if len(chosen) == 1:
        figure, axes = canvas.single(ax)
        heights = doubt if by_doubt else _strips(axes, labels, _all_labels(record))
        scatter(axes, rows[:, chosen[0]], heights, labels, np.full(len(rows), size))
        name = canvas.literal(record.table.columns[chosen[0]])
        axes.set(xlim=canvas.span(record, chosen[0]), xlabel=name)
        canvas.name_levels(axes.xaxis, record, chosen[0])
        axes.set_ylabel("probability that the label is wrong" if by_doubt else "component")
        if by_doubt:
            axes.set_ylim(-0.02, max(0.5, doubt.max()) + 0.02)
    else:
        figure, panels = canvas.pairs(record, chosen, ax)
        means, covariances = record.parameters["means"], record.parameters["covariances"]
        for axes, across, up in panels:
            scatter(axes, rows[:, across], rows[:, up], labels, sizes)
            pair = [across, up]
            if record.table.kind(across) == record.table.kind(up) == "normal":
                ellipses(axes, means[:, pair], covariances[:, pair][:, :, pair])
    legend(record, axes, is_grid=len(chosen) > 2)
    canvas.footnote(figure, record, chosen, ax)
    return figure


def _strips(axes: Axes, labels: np.ndarray, groups: list[int]) -> np.ndarray:
    """Return jittered heights that put each component's rows in a band of their own."""
    axes.set_ylim(min(groups) - 0.6, max(groups) + 0.6)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return labels + np.random.default_rng(0).uniform(-0.25, 0.25, len(labels))


def scatter(
    axes: Axes, x: np.ndarray, y: np.ndarray, labels: np.ndarray, sizes: np.ndarray
) -> None:
    # Small groups go last, so that large ones do not hide them.
    present, counts = np.unique(labels, return_counts=True)
    for group in present[np.argsort(-counts, kind="stable")]:
        own = labels == group
        style = {"color": canvas.colour(group), "marker": canvas.marker(group)}
        axes.scatter(x[own], y[own], sizes[own], alpha=0.7, lw=0, rasterized=True, **style)  # type: ignore[arg-type]


def ellipses(axes: Axes, means: np.ndarray, covariances: np.ndarray) -> None:
    """Draw each component, and widen the frame to hold all but those of far outliers."""
    outlines = np.array([ellipse(*one) for one in zip(means, covariances, strict=True)])
    for component, outline in enumerate(outlines):
        axes.plot(*outline.T, color=canvas.colour(component), lw=1.3)
    axes.plot(*means.T, "+", color=canvas.INK, markersize=7)
    frame: Any = (axes.get_xlim(), axes.set_xlim), (axes.get_ylim(), axes.set_ylim)
    for along, ((low, high), set_limits) in zip(np.moveaxis(outlines, 2, 0), frame, strict=True):
        width = high - low
        is_near = ((along > low - _FARTHEST * width) & (along < high + _FARTHEST * width)).all(
            axis=1
        )
        near, margin = along[is_near], 0.02 * width
        set_limits((near - margin).min(initial=low), (near + margin).max(initial=high))


def mark_size(rows: int) -> float:
    return np.clip(500 / np.sqrt(rows), 5, 30)


def ellipse(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return points, (m, 2), at one Mahalanobis distance, without mixing the columns' units."""
    spread = np.sqrt(np.diag(covariance))
    lag = np.arccos(np.clip(covariance[0, 1] / spread.prod(), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 121)[:, None]
    return mean + _ELLIPSE_RADIUS * spread * np.cos(angles + np.array([0, lag]))


def legend(record: Record, axes: Axes, *, is_grid: bool = False) -> None:
    """Name the components beside the panel, or beside the whole of a pairs plot."""
    if len(groups := _all_labels(record)) < 2:
        return
    handles = [
        Line2D(
            [],
            [],
            linestyle="",
            marker=canvas.marker(group),
            color=canvas.colour(group),
            label=canvas.literal(record.names[group], _NAME_LETTERS),
        )
        for group in groups
    ]
    style: dict[str, Any] = {"title": "class" if record.table.classes else "component"}
    style["ncols"] = -(-len(groups) // _LEGEND_ROWS)
    # Given labels are shown even if they start with an underscore.
    style["labels"] = [handle.get_label() for handle in handles]
    if is_grid:
        axes.figure.legend(handles=handles, loc="outside right upper", frameon=False, **style)
    else:
        canvas.legend_beside(axes, handles, **style)


def _all_labels(record: Record) -> list[int]:
    return [*range(record.k), *[predictive.NOISE_LABEL] * ("noise_weight" in record.parameters)]
