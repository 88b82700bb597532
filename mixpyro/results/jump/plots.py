"""Plots of a posterior over the number of components."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mixpyro.models.predictive import evenly_spaced, flattened, log_density
from mixpyro.results.jump import counts
from mixpyro.results.jump.counts import conditional_record
from mixpyro.results.plots import canvas, search
from mixpyro.results.plots import density as plain
from mixpyro.results.record import Record

_BAND = (0.05, 0.95)
_BAND_DRAWS = 1000
_VISIBLE = 0.001


def kinds(record: Record) -> dict[str, Callable[..., Figure]]:
    return {
        "selection": k_posterior,
        "k-posterior": k_posterior,
        "trace": trace if len(record.model.k_prior) > 1 else search.trace,
        "density": density,
    }


def k_posterior(record: Record, *, ax: Axes | None = None) -> Figure:
    """Plot the posterior of K, its prior, and the posterior number of occupied components.

    The error bars extend two Monte Carlo standard errors each way.
    """
    figure, axes = canvas.single(ax)
    names, table = ["posterior of K", "occupied components"], record.selection
    other = record.sample_stats["k_occupied"]
    if counts.leads_with_occupied(record):
        names, other = (
            ["occupied components", "posterior of K, with empty ones"],
            record.draws["k"],
        )
    shares = np.bincount(other.ravel()) / other.size
    seen = np.flatnonzero(shares >= _VISIBLE)
    table = table[table["k"] <= table["k"][table["probability"] >= _VISIBLE].max() + 1]
    k, heights = table["k"], table["probability"]
    axes.bar(k, heights, color=canvas.colour(0), label=names[0])
    axes.errorbar(
        k,
        heights,
        2 * table["error"],
        fmt="none",
        color=canvas.INK,
        lw=1.2,
        label="two Monte Carlo errors",
    )
    axes.plot(seen, shares[seen], "o", color=canvas.colour(1), label=names[1])
    if "prior" in table:
        axes.plot(k, table["prior"], "_", color=canvas.GREY, ms=14, mew=2, label="prior of K")
    axes.set(xlabel="number of components", ylabel="probability", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.legend_above(axes, 2, ax)
    if ax is not None and (legend := axes.get_legend()):  # which is inside, and needs headroom
        share = min(1.1 * legend.get_window_extent().height / axes.bbox.height, 0.6)
        top = axes.set_ylim(top=axes.get_ylim()[1] / (1 - share))[1]
        axes.set_yticks([tick for tick in axes.get_yticks() if tick <= min(1, top)])
    return figure


def trace(record: Record, *, ax: Axes | None = None) -> Figure:
    """Plot K at each kept draw. The chains are shifted a little, so that none hides another."""
    figure, axes = canvas.single(ax)
    is_occupied = counts.leads_with_occupied(record)
    chains = record.sample_stats["k_occupied"] if is_occupied else record.draws["k"]
    for number, k in enumerate(chains):
        shift = 0.5 * ((number + 0.5) / len(chains) - 0.5)
        style: dict[str, Any] = {"color": canvas.colour(number), "lw": 0.6, "alpha": 0.7}
        axes.step(np.arange(len(k)), k + shift, where="post", label=f"chain {number}", **style)
    axes.set(xlabel="draw", ylabel=f"number of {'occupied ' * is_occupied}components")
    if len(chains) > 1 and ax is None:
        canvas.write_notes(figure, ["the chains are drawn a little apart"])
    axes.set_ylim(chains.min() - 0.6, chains.max() + 0.6)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if 1 < len(chains) <= 8:
        canvas.legend_above(axes, 4, ax)
    return figure


def density(
    record: Record, *, k: int | None = None, columns: Any = None, ax: Axes | None = None
) -> Figure:
    """Plot the predictive density, over all K or given ``k``.

    One column gets a curve with a 90% band, and several get contours.
    """
    record = record if k is None else conditional_record(record, k)
    chosen = canvas.chosen_columns(record, columns)
    has_law = record.family.marginal(record.parameters, chosen[0]) is not None
    if len(chosen) > 1 or not (has_law or record.model.takes_missing(record.parameters)):
        return plain.density(record, columns=chosen, ax=ax)
    figure, axes = canvas.single(ax)
    canvas.histogram(axes, record, chosen[0])
    values = plain.grid(record, chosen[0], 400)
    curves = _curves(record, chosen[0], values)
    low, high = np.quantile(curves, _BAND, axis=0)
    axes.fill_between(values, low, high, color=canvas.colour(0), alpha=0.3, lw=0, label="90% band")
    label = "predictive" if k is None else f"predictive given K = {k}"
    axes.plot(values, curves.mean(axis=0), color=canvas.INK, lw=1.6, label=label)
    canvas.legend_above(axes, ax=ax)
    canvas.footnote(figure, record, chosen, ax)
    return figure


def _curves(record: Record, column: int, values: np.ndarray) -> np.ndarray:
    """Return one column's density under each of a sample of the draws, (draws, values)."""
    draws = evenly_spaced(flattened(record.draws), _BAND_DRAWS)
    is_own = not record.family.takes_intervals and record.model.takes_missing(record.parameters)
    if is_own or record.table.coding is not None:
        rows = np.where(np.arange(record.table.d) == column, values[:, None], np.nan)
        return np.exp(log_density(record.underlying, draws, rows))
    total = np.zeros((len(values), len(draws["weights"])))
    for slot, weights in enumerate(draws["weights"].T):
        components = {name: draws[name][:, slot] for name in record.family.parameters}
        law = record.family.marginal(components, column)
        total += weights * (law.pdf if hasattr(law, "pdf") else law.pmf)(values[:, None])
    return total.T
