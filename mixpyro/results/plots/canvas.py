"""What all plots share: figures, colours, labels, and the choice of rows, columns and limits."""

from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixpyro._errors import InputError
from mixpyro.data.ties import ties
from mixpyro.data.wording import counted, printable
from mixpyro.models.predictive import NOISE_LABEL
from mixpyro.results.categories import PROBABILITIES, levels_of
from mixpyro.results.layout import column_position
from mixpyro.results.record import Record

INK = "#1f2933"
GREY = "#9aa5b1"
PALE = "#d9dee4"
# The first seven are Okabe and Ito's, which stay apart under colour blindness.
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#c9bb1e"),
    *("#6a3d9a", "#8c564b", "#17505e", "#b2182b", "#7fa800", "#f781bf", "#000000"),
)
_MARKERS = "osD^vP"
_MOST_ROWS = 5000
_MOST_PANELS = 5
_LABEL_LETTERS = 40
_PANEL_LETTERS = 20


def colour(component: int) -> str:
    return GREY if component == NOISE_LABEL else _COLOURS[component % len(_COLOURS)]


def marker(component: int) -> str:
    return "X" if component == NOISE_LABEL else _MARKERS[component % len(_MARKERS)]


def literal(text: str, most: int = _LABEL_LETTERS) -> str:
    """Escape the user's text for use as a label, so that dollar signs do not start a formula."""
    return printable(text, most).replace("$", r"\$")


def single(ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Return the figure and the panel of ``ax``, or a new figure with one panel."""
    if ax is None:
        figure, ax = pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
        return figure, ax
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {ax!r}.")
    return ax.figure.figure, ax  # type: ignore[return-value]


def legend_above(axes: Axes, columns: int = 3, ax: Axes | None = None) -> None:
    """Put the legend above the panel, clear of the data. On a user's ``ax`` a title goes there."""
    if ax is not None:
        axes.legend(fontsize="small", framealpha=0.9, edgecolor="none")
        return
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    axes.legend(frameon=False, fontsize="small", ncols=columns, columnspacing=1.2, **place)


def legend_beside(axes: Axes, handles: Any = None, **style: Any) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.5}
    axes.legend(handles=handles, frameon=False, **place, **style)


def pairs(
    record: Record, columns: list[int], ax: Axes | None
) -> tuple[Figure, list[tuple[Axes, int, int]]]:
    """Return a figure with a labelled panel for each pair of columns.

    Each panel comes with the columns of its horizontal and its vertical axis.
    """
    if len(columns) == 2:
        figure, ax = single(ax)
        panels = [(ax, columns[0], columns[1])]
    elif ax is not None:
        raise InputError(
            f"One Axes holds one or two columns, not {len(columns)}. Choose them with columns=."
        )
    else:
        side = len(columns) - 1
        figure = pyplot.figure(figsize=(2.6 + 1.6 * side, 2.0 + 1.6 * side), layout="constrained")
        panels = list(_lower_triangle(figure, columns))
    most = _LABEL_LETTERS if len(panels) == 1 else _PANEL_LETTERS
    for axes, across, up in panels:
        names = [literal(record.table.columns[column], most) for column in (across, up)]
        axes.set(xlim=span(record, across), ylim=span(record, up), xlabel=names[0], ylabel=names[1])
        name_levels(axes.xaxis, record, across)
        name_levels(axes.yaxis, record, up)
        if len(panels) > 1:
            axes.label_outer()
    return figure, panels


def _lower_triangle(figure: Figure, columns: list[int]) -> Iterator[tuple[Axes, int, int]]:
    grid = figure.add_gridspec(len(columns) - 1, len(columns) - 1)
    for row, up in enumerate(columns[1:]):
        for place, across in enumerate(columns[: row + 1]):
            axes = figure.add_subplot(grid[row, place])
            axes.spines[["top", "right"]].set_visible(False)
            axes.locator_params(nbins=4)
            axes.tick_params(labelsize="small")
            yield axes, across, up


def chosen_columns(
    record: Record, columns: Any = None, most: int = _MOST_PANELS, with_categories: bool = False
) -> list[int]:
    """Return the positions of the columns asked for, by default those that best separate groups."""
    if columns is None:
        ranked = np.argsort(-separation(record), kind="stable").tolist()
        numbers = [at for at in ranked if with_categories or record.table.kind(at) != "categorical"]
        return sorted((numbers or ranked)[:most])
    asked = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns
    chosen = [column_position(record.table, column) for column in asked]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"columns must name at least one column, each once, not {columns!r}.")
    return chosen


def separation(record: Record) -> np.ndarray:
    """Return each column's variance between the components over that within them, (d,)."""
    weights, means = record.parameters["weights"], record.parameters["means"]
    within = np.diagonal(record.parameters["covariances"], axis1=1, axis2=2)
    centre = np.average(means, axis=0, weights=weights)
    found = weights @ (means - centre) ** 2 / (weights @ within)
    if levels := levels_of(record.table):  # whose codes may be in any order
        shares, owners = record.parameters[PROBABILITIES], [one.column for one in levels]
        between = np.bincount(owners, weights @ (shares - weights @ shares) ** 2)[owners]
        found[owners] = (
            between / (np.bincount(owners, weights @ (shares * (1 - shares))) + 1e-12)[owners]
        )
    return found


def shown_rows(record: Record) -> np.ndarray:
    """Return the rows to draw, with any classes: those of positive weight, or a fixed sample."""
    table = record.table.labelled
    values = table.profile.distinct_rows.values if table.is_distributed else table.values
    counts = np.arange(len(values))
    if table.sample_weight is not None and not table.is_distributed:
        counts = np.flatnonzero(table.sample_weight)
    if len(counts) > _MOST_ROWS:
        counts = np.random.default_rng(0).choice(counts, _MOST_ROWS, replace=False)
    return values[counts]


def span(record: Record, column: int) -> tuple[float, float]:
    """Return axis limits for a column, leaving out outliers that would squeeze the other values."""
    if codes := _codes(record, column):
        margin = np.diff(sorted(codes)).min() / 2
        return min(codes) - margin, max(codes) + margin
    return limits(*_present(record, column), record.table.profile.high[column])


def jittered(record: Record, rows: np.ndarray) -> np.ndarray:
    """Scatter the rows about their categories, where they would hide each other."""
    rows, rng = rows.copy(), np.random.default_rng(0)
    for column in range(record.table.d):
        if codes := _codes(record, column):
            rows[:, column] += np.diff(sorted(codes)).min() * rng.uniform(-0.3, 0.3, len(rows))
    return rows


def name_levels(axis: Any, record: Record, column: int) -> None:
    if own := [one for one in levels_of(record.table) if one.column == column]:
        axis.set_ticks([one.code for one in own], [literal(str(one.level), 12) for one in own])


def _codes(record: Record, column: int) -> tuple[float, ...]:
    return record.table.coding.columns[column].codes if record.table.coding else ()


def limits(values: np.ndarray, weights: np.ndarray, highest: float = 0.0) -> tuple[float, float]:
    low, high = np.quantile(values, [0.04, 0.96], weights=weights, method="inverted_cdf")
    if high > low:
        reach = 3 * (high - low)
        values = values[(values >= low - reach) & (values <= high + reach)]
    margin = 0.06 * (np.ptp(values) or abs(highest - values[0]) or 1.0)
    return float(values.min() - margin), float(values.max() + margin)


def histogram(axes: Axes, record: Record, column: int) -> None:
    """Draw a column's histogram as a density, in bins that hold whole rounding steps."""
    values, weights = _present(record, column)
    low, high = span(record, column)
    width = (high - low) / np.clip(2.5 * np.sqrt(min(weights.sum(), 1e4)), 10, 80)
    if (step := ties(record.table)[column].step) > 0:
        width, low = step * np.ceil(width / step), values[values >= low].min() - step / 2
    if codes := _codes(record, column):
        width, low = np.diff(sorted(codes)).min(), span(record, column)[0]
        name_levels(axes.xaxis, record, column)
    edges = low + width * np.arange(np.ceil((high - low) / width) + 1)
    heights = np.histogram(values, edges, weights=weights)[0] / weights.sum()
    heights /= 1.0 if codes else width
    axes.stairs(heights, edges, fill=True, color=PALE, label="data")
    axes.set(
        xlim=span(record, column), xlabel=literal(record.table.columns[column]), ylabel="density"
    )


def footnote(figure: Figure, record: Record, columns: list[int], ax: Axes | None) -> None:
    """Add a footnote on what the plot leaves out, unless the figure is the user's own."""
    table, rows = record.table, shown_rows(record)[:, columns]
    low, high = np.transpose([span(record, column) for column in columns])
    notes = [f"{len(columns)} of {table.d:,} columns"] * (1 < len(columns) < table.d)
    notes += row_notes(record, rows, low, high)
    if incomplete := int(np.isnan(rows).any(axis=1).sum()):
        notes.append(f"{counted(incomplete, 'row')} with missing cells not drawn everywhere")
    write_notes(figure, notes if ax is None else [])


def row_notes(record: Record, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[str]:
    notes = [f"a sample of {counted(len(rows), 'row')}"] * (
        len(rows) == _MOST_ROWS < record.table.n
    )
    if outside := int(((rows < low) | (rows > high)).any(axis=1).sum()):
        notes.append(f"{counted(outside, 'row')} beyond the frame")
    return notes


def write_notes(figure: Figure, notes: list[str]) -> None:
    if notes:
        size = 0.85 * matplotlib.rcParams["font.size"]
        figure.supxlabel("; ".join(notes), fontsize=size, color="#52606d", x=0.99, ha="right")


def _present(record: Record, column: int) -> tuple[np.ndarray, np.ndarray]:
    values, weights = record.table.profile.distinct_rows
    present = ~np.isnan(values[:, column])
    return values[present, column].clip(*record.recording.limits[:, column]), weights[present]
