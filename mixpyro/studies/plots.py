"""Plots of a comparison, a study and a sensitivity analysis."""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from mixpyro.results.plots.canvas import GREY, INK, PALE, colour, literal, single

_NAME_LETTERS = 60
_PANELS = {
    "difference": "held-out log density per row,\nless the best (± 2 s.e.)",
    "ari": "adjusted Rand index",
    "seconds": "seconds",
}


def scores(table: pd.DataFrame) -> Figure:
    """Plot each candidate's scores in a line across the panels, hollow if it did not converge."""
    shown = [column for column in _PANELS if column in table]
    size = (2.6 + 2.5 * len(shown), 1.3 + 0.36 * len(table))
    figure, grid = pyplot.subplots(
        1, len(shown), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    panels, places = dict(zip(shown, grid[0], strict=True)), np.arange(len(table))
    faces = np.where(table["converged"].fillna(True), colour(0), "white")
    table = table.replace([np.inf, -np.inf], np.nan)
    for column, axes in panels.items():
        values = table[column].where(table["k"].notna())
        axes.scatter(values, places, c=faces, edgecolors=colour(0), zorder=3)
        axes.set_xlabel(_PANELS[column])
        axes.locator_params(axis="x", nbins=5)
        axes.grid(axis="y", color=PALE)
        axes.tick_params(left=False)
        axes.spines[["top", "right", "left"]].set_visible(False)
    if axes := panels.get("difference"):
        reach = 2 * table["difference_error"]
        axes.errorbar(table["difference"], places, xerr=reach, fmt="none", color=colour(0))
        axes.axvline(0, color=GREY, linewidth=1)
    _time_panel(panels["seconds"], table)
    grid[0, 0].set_yticks(places, [_label(name, k) for name, k in table["k"].items()])
    grid[0, 0].set_ylim(len(table) - 0.5, -0.5)
    return figure


def k_choices(percentages: pd.DataFrame, ax: Axes | None) -> Figure:
    """Plot the table of percentages as shaded cells, with the column of the true K outlined."""
    figure, axes = single(ax)
    count, width = percentages.shape
    if ax is None:
        figure.set_size_inches(3.2 + 0.55 * width, 1.1 + 0.38 * count)
    axes.imshow(percentages, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    for (row, column), value in np.ndenumerate(percentages):
        if value:
            text = f"{value:.0f}" if value >= 1 else "<1"
            axes.text(column, row, text, ha="center", va="center", c="w" if value > 55 else INK)
    right = percentages.columns.get_loc(0)
    axes.axvspan(right - 0.5, right + 0.5, fill=False, edgecolor=INK, clip_on=False)
    ticks = [f"{gap:+}" if gap not in (0, "failed") else str(gap) for gap in percentages.columns]
    axes.set_xticks(range(width), ticks)
    axes.set_yticks(range(count), [literal(name, _NAME_LETTERS) for name in percentages.index])
    axes.set_xlabel("chosen K - true K (% of fits)")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def _time_panel(axes: Axes, table: pd.DataFrame) -> None:
    if "refit_seconds" in table:
        axes.plot(table["refit_seconds"], range(len(table)), "|", color=INK, ms=10)
        axes.set_xlabel("seconds for the first fit (dot)\nand for a fold (bar)")
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes.xaxis.set_major_locator(LogLocator(numticks=6))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _label(name: str, k: int) -> str:
    return f"{literal(name, _NAME_LETTERS)} ({'failed' if pd.isna(k) else f'K = {k}'})"


def probabilities(table: pd.DataFrame, label: str) -> Figure:
    """Draw a table of probabilities as shaded cells, with each row's largest in bold."""
    rows, columns = table.shape
    size = 3.2 + 0.55 * columns, 1.0 + 0.38 * rows
    figure, axes = pyplot.subplots(figsize=size, layout="constrained")
    axes.pcolormesh(table.to_numpy(), cmap="Blues", vmin=0, vmax=1, edgecolors="white", lw=2)
    for (row, column), share in np.ndenumerate(table.to_numpy()):
        if share >= 0.005:
            weight = "bold" if share == table.iloc[row].max() else "normal"
            style = {"color": "white" if share > 0.55 else INK, "weight": weight}
            axes.text(column + 0.5, row + 0.5, f"{share:.2f}", style, ha="center", va="center")
    axes.set_xticks(np.arange(columns) + 0.5, map(str, table.columns))
    axes.set_yticks(np.arange(rows) + 0.5, [literal(name, _NAME_LETTERS) for name in table.index])
    axes.axhline(1, color=INK, lw=0.8)
    axes.set(xlabel=label, ylim=(rows, 0))
    axes.set_title("posterior probability under each prior", size="medium")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure
