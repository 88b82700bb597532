"""Each class's profile: its means, its probabilities of the categories, and its directions."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mixpyro._errors import InputError
from mixpyro.data.coding import TURNS
from mixpyro.models.parameters import Parameters
from mixpyro.results.categories import PROBABILITIES, telling_levels
from mixpyro.results.parameter_table import INTERVAL
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

_MOST_COLUMNS, _LEGEND_COLUMNS = 30, 4


class _Panel(NamedTuple):
    axis: str
    names: list[str]
    values: np.ndarray  # (1 + draws, K, names), with the estimates first
    is_joined: Any  # (names,) whether a line leads on to the next


def profiles(record: Record, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """Plot each component's profile over the columns, with 90% intervals if there are draws."""
    chosen = canvas.chosen_columns(record, columns, _MOST_COLUMNS, with_categories=True)
    draws = record.membership_draws or {
        name: values[0] for name, values in record.draws.items() if not record.samples_k
    }
    every = {
        name: np.concatenate([point[None], draws.get(name, np.empty((0, *point.shape)))])
        for name, point in record.parameters.items()
        if name in ("means", PROBABILITIES)
    }
    panels = [panel for panel in _panels(record, chosen, every) if panel.names]
    if ax is None:
        heights = [len(panel.names) + 1.5 for panel in panels]
        size = 7.0, 1.2 + 0.3 * sum(heights) + 0.2 * (record.k // _LEGEND_COLUMNS)
        layout: Any = {"figsize": size, "height_ratios": heights, "layout": "constrained"}
        figure, places = pyplot.subplots(len(panels), 1, squeeze=False, **layout)
    elif len(panels) == 1:
        figure, places = canvas.single(ax)[0], np.array([ax])
    else:
        raise InputError("One Axes holds one kind of column. Choose some with columns=.")
    for panel, axes in zip(panels, places.ravel(), strict=True):
        _draw(axes, panel)
    names = [
        f"{canvas.literal(name, 20)} ({weight:.0%})"
        for name, weight in zip(record.names, record.parameters["weights"], strict=False)
    ]
    marks = [
        Line2D([], [], color=canvas.colour(at), marker=canvas.marker(at)) for at in range(record.k)
    ]
    if ax is None:
        figure.legend(
            marks, names, loc="outside upper center", ncols=_LEGEND_COLUMNS, frameon=False
        )
        notes = [f"{len(chosen)} of {record.table.d:,} columns"] * (len(chosen) < record.table.d)
        canvas.write_notes(figure, notes + ["bars are 90% intervals"] * bool(draws))
    else:
        ax.legend(marks, names, fontsize="small", framealpha=0.9, edgecolor="none")
    return figure


def _panels(record: Record, chosen: list[int], every: Parameters) -> list[_Panel]:
    table, fitted, means = record.table, record.parameters, every["means"]
    shares = fitted["weights"] / fitted["weights"].sum()
    centre, within = shares @ fitted["means"], fitted["covariances"].diagonal(0, 1, 2)
    z = (means - centre) / np.sqrt(shares @ (within + (fitted["means"] - centre) ** 2))
    angles = [at for at in chosen if table.kind(at) in TURNS]
    numbers = [at for at in chosen if table.kind(at) != "categorical" and at not in angles]
    degrees = means[..., angles] * [360 / TURNS[table.kind(at)] for at in angles]
    levels = {at: one for at, one in telling_levels(table).items() if one.column in chosen}
    owners = np.array([one.column for one in levels.values()])
    is_binary = np.array([np.count_nonzero(owners == one) == 1 for one in owners], dtype=bool)

    def named(places: list[int]) -> list[str]:
        return [table.columns[at] for at in places]

    kind = "mean" if record.family.reports_moments else "location"
    return [
        _Panel(f"{kind}, in s.d. from that of all rows", named(numbers), z[..., numbers], True),
        _Panel(
            "probability",
            [f"{one.name} = {one.level}" for one in levels.values()],
            every[PROBABILITIES][..., [*levels]] if levels else means,
            (owners == np.roll(owners, -1)) | (is_binary & np.roll(is_binary, -1)),
        ),
        _Panel("mean direction, in degrees", named(angles), degrees, False),
    ]


def _draw(axes: Axes, panel: _Panel) -> None:
    (estimates, *draws), places = panel.values, np.arange(len(panel.names))
    k, breaks = len(estimates), np.flatnonzero(~np.broadcast_to(panel.is_joined, places.shape)) + 1
    for at, own in enumerate(estimates):
        heights, colour = places + 0.3 * (at - (k - 1) / 2) / k, canvas.colour(at)
        line = (np.insert(values, breaks, np.nan) for values in (own, heights))
        axes.plot(*line, color=colour, marker=canvas.marker(at), lw=1.2, ms=5)
        if draws:
            ends = np.quantile(panel.values[1:, at], INTERVAL, axis=0)
            axes.hlines(heights, *ends, color=colour, lw=3, alpha=0.35)
    axes.set_yticks(places, [canvas.literal(name) for name in panel.names])
    axes.set(xlabel=panel.axis, ylim=(len(places) - 0.5, -0.5))
    if panel.axis == "probability":
        axes.set_xlim(-0.02, 1.02)
    axes.grid(axis="x", color=canvas.PALE, lw=0.6)
    axes.spines[["top", "right"]].set_visible(False)
