"""Plots of a fit, by name."""

import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.wording import listed
from mixpyro.results.plots import (
    density,
    intervals,
    partition,
    predictive,
    profiles,
    projection,
    search,
    tree,
)
from mixpyro.results.record import Record


def kinds(record: Record) -> dict[str, Callable[..., Figure]]:
    """Return the plots that this fit offers, by name. Each takes the record and keyword options."""
    offered: dict[str, Callable[..., Figure]] = {
        "classification": partition.classification,
        "uncertainty": partition.uncertainty,
        "density": density.density,
        **search.kinds(record),
        **predictive.kinds(record),
    }
    offered["profiles"] = profiles.profiles
    if record.table.d > 1 and record.table.coding is None:
        offered["projection"] = projection.projection
    offered["groups"] = tree.groups
    if record.draws:
        offered["parameters"] = intervals.parameters
    if record.samples_k:
        from mixpyro.results.jump import plots

        offered |= plots.kinds(record)
    return offered


def plot(record: Record, kind: str, **options: Any) -> Figure:
    offered = kinds(record)
    draw = offered[arguments.choice("kind of plot", kind, offered)]
    known = list(inspect.signature(draw).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"The {kind} plot has no option {listed(unknown)}. It takes {listed(known) or 'none'}."
        )
    return draw(record, **options)
