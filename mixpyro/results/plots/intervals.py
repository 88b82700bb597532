"""Each component's weight, means and own parameters, with intervals from the draws."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from mixpyro.models.logit import COEFFICIENTS
from mixpyro.models.predictive import flattened
from mixpyro.results.categories import PROBABILITIES, telling_levels
from mixpyro.results.jump.counts import conditional_record
from mixpyro.results.parameter_table import INTERVAL
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

_ACROSS = 3


def parameters(record: Record, *, columns: Any = None) -> Figure:
    """Plot the estimates with 50% and 90% intervals. Reversible jump gives its most probable K."""
    record = conditional_record(record, record.k) if record.samples_k else record
    draws, fitted = flattened(record.draws), record.parameters
    centre = "mean" if record.family.reports_moments else "location"
    chosen = canvas.chosen_columns(record, columns, with_categories=True)
    panels: list[Any] = [("weight", draws["weights"], fitted["weights"])] + [
        (
            f"{centre} of {canvas.literal(record.table.columns[at], 24)}",
            draws["means"][..., at],
            fitted["means"][:, at],
        )
        for at in chosen
        if record.table.kind(at) != "categorical"
    ]
    panels += [
        (
            canvas.literal(f"P({one.name} = {one.level})"),
            *(p[PROBABILITIES][..., at] for p in (draws, fitted)),
        )
        for at, one in telling_levels(record.table).items()
        if one.column in chosen
    ]
    for at, term in enumerate(record.table.predictors.terms if record.table.predictors else (), 1):
        label = f"log odds by {canvas.literal(term, 24)}"
        panels.append((label, draws[COEFFICIENTS][..., at], fitted[COEFFICIENTS][:, at]))
    own = record.family.summary_rows
    for (name, values), estimates in zip(own(draws).items(), own(fitted).values(), strict=True):
        if values.ndim == 2:
            panels.append((canvas.literal(name, 24), values, estimates))
        for at in chosen if values.ndim == 3 else ():
            label = f"{canvas.literal(name, 24)} of {canvas.literal(record.table.columns[at], 24)}"
            panels.append((label, values[..., at], estimates[:, at]))
    across, places = min(len(panels), _ACROSS), np.arange(record.k)
    down, colours = -(-len(panels) // across), [canvas.colour(at) for at in range(record.k)]
    figure = pyplot.figure(
        figsize=(3.2 * across, down * (1.0 + 0.3 * record.k) + 0.4), layout="constrained"
    )
    for at, (name, values, estimates) in enumerate(panels):
        axes = figure.add_subplot(down, across, at + 1)
        for levels, width in ((INTERVAL, 1.2), ((0.25, 0.75), 4.0)):
            low, high = np.quantile(values, levels, axis=0)
            axes.hlines(places, low, high, colors=colours, lw=width)
        axes.plot(estimates, places, "|", color=canvas.INK, ms=10)
        names = [canvas.literal(name, 20) * (at % across == 0) for name in record.names[: record.k]]
        axes.set_yticks(places, names)
        axes.set(xlabel=name, ylim=(record.k - 0.5, -0.5), ylabel="component" * (at % across == 0))
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", nbins=5)
    canvas.write_notes(
        figure, ["ticks are the estimates; thick and thin lines are 50% and 90% intervals"]
    )
    return figure
