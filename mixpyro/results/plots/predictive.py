"""Predictive checks, which compare the data with simulated tables column by column."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.models.predictive import flattened
from mixpyro.results import marginals, replicates
from mixpyro.results.plots import canvas, density
from mixpyro.results.record import Record

_MOST_PANELS = 6
_ACROSS = 3
# Beyond this many rows an envelope is thinner than a line.
_MOST_ROWS = 20_000
_SIMULATED = canvas.colour(0)


def kinds(record: Record) -> dict[str, Callable[..., Figure]]:
    offered: dict[str, Callable[..., Figure]] = {
        "marginals": marginal_densities,
        "envelope": envelope,
        "posterior-predictive": posterior_predictive,
    }
    if record.model.prior is not None and record.model.concentration is not None:
        offered["prior-predictive"] = prior_predictive
    return offered


def marginal_densities(record: Record, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """Plot each column's fitted density over its histogram."""
    figure, panels = _panels(record, columns, ax)
    for axes, column in panels:
        canvas.histogram(axes, record, column)
        values = density.grid(record, column, 300)
        heights = marginals.density(record, values, column)
        axes.plot(
            values, heights, color=canvas.INK, label="mixture", **density.style(record, column)
        )
    return _finished(figure, panels, ax)


def envelope(
    record: Record, *, columns: Any = None, simulations: int = 99, ax: Axes | None = None
) -> Figure:
    """Plot each column's empirical CDF over the range of those of simulated tables.

    This is the check of Fraley and Raftery (2005, Figure 4). Under the model, the data leave the
    envelope at any one value with probability at most 2 / (simulations + 1).
    """
    tables = _posterior_tables(record, simulations)
    figure, panels = _panels(record, columns, ax)
    for axes, column in panels:
        values = np.linspace(*canvas.span(record, column), 400)
        simulated = _simulated_cdfs(tables[..., column], values)
        band = simulated.min(axis=0), simulated.max(axis=0)
        label = f"range of {len(tables)} simulations"
        axes.fill_between(values, *band, color=_SIMULATED, alpha=0.3, lw=0, label=label)
        _observed_cdf(axes, record, column, values)
    return _finished(figure, panels, ax)


def posterior_predictive(
    record: Record, *, columns: Any = None, simulations: int = 200, ax: Axes | None = None
) -> Figure:
    """Plot each column's histogram, with the range of each bar in 90% of simulated tables."""
    tables = _posterior_tables(record, simulations)
    figure, panels = _panels(record, columns, ax)
    for axes, column in panels:
        canvas.histogram(axes, record, column)
        bars: Any = axes.patches[-1]
        bars.set(fill=False, edgecolor=canvas.INK, linewidth=1.2, zorder=3)
        edges = bars.get_data().edges
        heights = np.diff(_simulated_cdfs(tables[..., column], edges)) / np.diff(edges)
        low, middle, high = np.quantile(heights, [0.05, 0.5, 0.95], axis=0)
        band: dict[str, Any] = {"fill": True, "color": _SIMULATED, "alpha": 0.25, "lw": 0}
        axes.stairs(high, edges, baseline=low, label="90% of simulations", **band)
        axes.stairs(middle, edges, baseline=None, color=_SIMULATED, label="their median")
    return _finished(figure, panels, ax)


def prior_predictive(
    record: Record, *, columns: Any = None, simulations: int = 50, ax: Axes | None = None
) -> Figure:
    """Plot each column's empirical CDF among those of tables simulated from the prior."""
    k = None if record.samples_k else record.k
    count, n = _checked_size(record, simulations)
    tables = replicates.prior_tables(record, k, count, n)
    figure, panels = _panels(record, columns, ax)
    for axes, column in panels:
        low, high = canvas.span(record, column)
        values = np.linspace(2 * low - high, 2 * high - low, 600)
        simulated = _simulated_cdfs(tables[..., column], values)
        lines = axes.plot(values, simulated.T, color=_SIMULATED, alpha=0.3, lw=0.8)
        lines[0].set_label("from the prior")
        _observed_cdf(axes, record, column, values)
    return _finished(figure, panels, ax)


def _posterior_tables(record: Record, simulations: int) -> np.ndarray:
    """Simulate tables of the data's size, each from one draw or all from the point estimate."""
    count, n = _checked_size(record, simulations)
    rng = np.random.default_rng(record.seed)
    draws = flattened(replicates.posterior_draws(record))
    picked = rng.integers(len(draws["weights"]), size=count)
    chosen = {name: value[picked] for name, value in draws.items()}
    tables = replicates.simulated_tables(record, chosen, n, rng)
    # The steps in the CDF of rounded data would otherwise look like misfit.
    return replicates.rounded_like(record, tables)


def _checked_size(record: Record, simulations: int) -> tuple[int, int]:
    count = arguments.integer("simulations", simulations)
    n = int(np.clip(round(record.table.total), 2, _MOST_ROWS))
    limits.check_memory(40 * count * n * record.table.d, f"simulations={count}", "Ask for fewer.")
    return count, n


def _simulated_cdfs(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    below = [np.searchsorted(column, values, side="right") for column in np.sort(columns)]
    return np.array(below) / columns.shape[1]


def _observed_cdf(axes: Axes, record: Record, column: int, values: np.ndarray) -> None:
    table, ends = record.table, record.recording.limits[:, column]
    counts = np.sum(table.over_pieces(_weight_up_to, column, values, ends), axis=0)
    axes.plot(values, counts / table.profile.observed[column], color=canvas.INK, label="data")
    axes.set(
        xlim=(values[0], values[-1]),
        xlabel=canvas.literal(table.columns[column]),
        ylabel="cumulative probability",
    )
    canvas.name_levels(axes.xaxis, record, column)


def _weight_up_to(
    rows: np.ndarray, weights: np.ndarray, column: int, values: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    # A missing cell sorts after every value, and so is never counted.
    places = np.searchsorted(values, rows[:, column].clip(*ends))
    return np.bincount(places, weights, len(values) + 1).cumsum()[:-1]


def _panels(record: Record, columns: Any, ax: Axes | None) -> tuple[Figure, list[tuple[Axes, int]]]:
    chosen = canvas.chosen_columns(record, columns, most=_MOST_PANELS)
    if len(chosen) == 1:
        figure, axes = canvas.single(ax)
        return figure, [(axes, chosen[0])]
    if ax is not None:
        raise InputError(f"One Axes holds one column, not {len(chosen)}. Choose it with columns=.")
    across = 2 if len(chosen) in (2, 4) else _ACROSS
    down = -(-len(chosen) // across)
    figure = pyplot.figure(figsize=(4.0 * across, 3.3 * down), layout="constrained")
    panels = [
        (figure.add_subplot(down, across, at + 1), column) for at, column in enumerate(chosen)
    ]
    for axes, _ in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _finished(figure: Figure, panels: list[tuple[Axes, int]], ax: Axes | None) -> Figure:
    canvas.legend_above(panels[0][0], 2 if len(panels) > 1 else 3, ax)
    return figure
