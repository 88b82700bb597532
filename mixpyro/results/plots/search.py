"""Plots of the search: the candidates' scores, and the objective at each iteration."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mixpyro.results import scores
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

_MOST_MARKS = 60
_FEWEST_TO_CUT = 20


def kinds(record: Record) -> dict[str, Callable[..., Figure]]:
    offered: dict[str, Callable[..., Figure]] = {}
    if len(scores.ranked(record)):
        offered["selection"] = partial(_curves, scores.score_column(record) or "")
        offered |= {
            name: partial(_curves, name)
            for name in ("bic", "icl", "aic", "sabic")
            if name in record.selection
        }
    if record.trace.size:
        offered["trace"] = trace
    return offered


def _curves(score: str, record: Record, *, ax: Axes | None = None) -> Figure:
    """Plot a score against K, with a curve for each structure and a ring on the choice."""
    figure, axes = canvas.single(ax)
    candidates = record.selection
    structures = candidates.get("covariance", np.full(len(candidates), record.structure))
    for at, (structure, rows) in enumerate(candidates.groupby(structures, sort=False)):
        # Several starts or paths may visit one K.
        best = rows.groupby("k")[score].max()
        style = {"color": canvas.colour(at), "marker": canvas.marker(at), "markersize": 4}
        weight = 2.0 if structure == record.structure else 0.9
        axes.plot(best.index, best.astype(float), lw=weight, label=structure, **style)  # type: ignore[arg-type]
        if len(brief := rows[rows["status"] == "pruned"]):
            axes.plot(brief["k"], brief[score], ls="none", mfc="white", **style)  # type: ignore[arg-type]
    if (candidates["status"] == "pruned").any():
        axes.plot([], [], "o", ms=4, mfc="white", mec=canvas.GREY, label="pruned")
    choice = scores.ranked(record).iloc[0]
    barred = candidates[
        candidates["status"].isin(scores.UNUSABLE) & (candidates[score] > choice[score])
    ]
    if len(barred):
        axes.plot(barred["k"], barred[score], "x", ms=9, color=canvas.INK, label="ruled out")
    axes.plot(choice["k"], choice[score], "o", ms=13, mfc="none", mec=canvas.INK, label="chosen")
    if (
        floor := _floor(candidates[score], structures == record.structure, choice[score])
    ) is not None:
        top = candidates[score].max()
        axes.set_ylim(floor, top + (top - floor) / 15)
        axes.set_title(
            "the lowest scores are off the scale", loc="right", size="small", c=canvas.GREY
        )
    axes.set(
        xlabel="number of components", ylabel=f"{scores.SCORE_NAMES[score]} (larger is better)"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    canvas.legend_beside(axes, title="structure", fontsize="small", title_fontsize="small")
    return figure


def _floor(values: pd.Series, is_own: Any, chosen: float) -> float | None:
    """Return a lower limit for the axis if poor candidates would squeeze the good ones, or None."""
    least = max(values.quantile(0.3), values[is_own].min())
    floor = min(chosen, values.max() - 1.5 * (values.max() - least))
    is_squeezed = values.max() - values.min() > 3 * (values.max() - floor) > 0
    return floor if is_squeezed and values.count() >= _FEWEST_TO_CUT else None


def trace(record: Record, *, ax: Axes | None = None) -> Figure:
    """Plot the objective at each iteration, with a line wherever a component was eliminated.

    A sampler gets a curve for each chain.
    """
    figure, axes = canvas.single(ax)
    for at, values in enumerate(np.atleast_2d(record.sample_stats.get("lp", record.trace))):
        mark = "." if len(values) <= _MOST_MARKS else ""
        style: dict[str, Any] = {"lw": 0.6, "alpha": 0.7} if record.sample_stats else {"lw": 1}
        axes.plot(np.arange(len(values)) + 1, values, color=canvas.colour(at), marker=mark, **style)
    eliminations = np.unique(record.details.get("eliminations", ()))
    for at, iteration in enumerate(eliminations):
        label = None if at else "component eliminated"
        axes.axvline(iteration + 1, color=canvas.colour(4), lw=0.8, linestyle=":", label=label)
    if len(eliminations):
        canvas.legend_above(axes, ax=ax)
    axes.set(xlabel="draw" if record.sample_stats else "iteration", ylabel=record.trace_name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    return figure
