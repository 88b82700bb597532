"""The hierarchy of groups: its tree, beside the overlap at each merge."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mixpyro import _arguments as arguments
from mixpyro.data.wording import counted
from mixpyro.results.hierarchy import DOUBT, THRESHOLD, Group, Hierarchy
from mixpyro.results.plots import canvas
from mixpyro.results.record import Record

_LEAVES = 1.25  # the overlap at which the tree begins
_TICKS = {
    1.0: "1",
    0.4: "0.4",
    THRESHOLD: f"{THRESHOLD:g}",
    0.1: "0.1",
    0.03: "0.03",
    0.01: "0.01 or less",
}
_LEAST_SHOWN = 0.01


def groups(record: Record, *, n: int | None = None) -> Figure:
    """Plot how the components merge, and where ``n`` groups or the suggested number lie."""
    hierarchy = Hierarchy.of(record)
    n = hierarchy.suggested if n is None else min(arguments.integer("n", n), record.k)
    layout: dict[str, Any] = {"figsize": (9.6, 4.0), "layout": "constrained", "sharey": True}
    figure, (tree, curve) = pyplot.subplots(1, 2, width_ratios=(3, 2), **layout)
    heights = np.maximum([merge.overlap for merge in hierarchy.merges], _LEAST_SHOWN)
    _tree(tree, record, hierarchy, n)

    counts = np.arange(record.k - 1, 0, -1)
    curve.plot(
        counts, heights, "o-", color=canvas.INK, lw=1, ms=4, label="the merge that leaves so many"
    )
    curve.axvline(n, color=canvas.colour(4), lw=1.2, label=counted(n, "group"))
    for axes in (tree, curve):
        axes.axhspan(
            THRESHOLD / DOUBT,
            THRESHOLD * DOUBT,
            color=canvas.PALE,
            alpha=0.6,
            lw=0,
            label="in doubt",
        )
        axes.axhline(THRESHOLD, color=canvas.GREY, linestyle="--", lw=1, label="suggested cut")
        axes.spines[["top", "right"]].set_visible(False)
    tree.set(
        yscale="log",
        ylim=(_LEAVES, 0.7 * _LEAST_SHOWN),
        ylabel="overlap (higher up is further apart)",
    )
    tree.set_yticks(list(_TICKS), list(_TICKS.values()))
    tree.minorticks_off()
    curve.set(xlabel="number of groups", xlim=(0.5, record.k + 0.5))
    curve.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.legend_above(curve, 2)
    return figure


def _tree(axes: Axes, record: Record, hierarchy: Hierarchy, n: int) -> None:
    """Draw the merges within the n groups in bold."""
    orders: dict[Group, list[int]] = {(component,): [component] for component in range(record.k)}
    for merge in hierarchy.merges:
        orders[merge.union] = orders[merge.first] + orders[merge.second]
    leaves = orders[tuple(range(record.k))]
    nodes: dict[Any, Any] = {(leaf,): (place, _LEAVES) for place, leaf in enumerate(leaves)}
    for at, merge in enumerate(hierarchy.merges):
        (left, from_left), (right, from_right) = nodes[merge.first], nodes[merge.second]
        top, is_within = max(merge.overlap, _LEAST_SHOWN), at < record.k - n
        style: dict[str, Any] = (
            {"color": canvas.INK, "lw": 2.2} if is_within else {"color": canvas.GREY, "lw": 1.2}
        )
        axes.plot([left, left, right, right], [from_left, top, top, from_right], **style)
        nodes[merge.union] = (left + right) / 2, top
    for place, leaf in enumerate(leaves):
        axes.plot(
            place,
            _LEAVES,
            canvas.marker(leaf),
            color=canvas.colour(leaf),
            ms=9,
            clip_on=False,
            zorder=3,
        )
    axes.set_xticks(range(record.k), [canvas.literal(record.names[leaf], 12) for leaf in leaves])
    axes.tick_params(axis="x", length=0, pad=9)
    axes.set(xlabel="component", xlim=(-0.5, record.k - 0.5))
