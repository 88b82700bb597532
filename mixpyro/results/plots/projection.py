"""The rows along the two directions that best separate the components (Scrucca 2010)."""

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixpyro.data.wording import counted
from mixpyro.models.parameters import Parameters
from mixpyro.results.imputation import completed
from mixpyro.results.memberships import Memberships
from mixpyro.results.plots import canvas, partition
from mixpyro.results.record import Record

# Scrucca weighs differences in covariance like those in mean. A small, wide component then decides
# the picture, so here they mostly settle the directions that the means leave open.
_OF_COVARIANCES = 0.05
_OF_VARIANCE = 1e-9
_MOST_LOADINGS = 13


def projection(record: Record, *, ax: Axes | None = None) -> Figure:
    """Plot the rows by component along the best two directions, beside the columns' loadings."""
    parameters, rows = record.parameters, canvas.shown_rows(record)
    basis, loadings, shares = directions(parameters)
    origin = np.average(parameters["means"], axis=0, weights=parameters["weights"])
    points = (completed(record)(rows) - origin) @ basis
    if ax is None:
        layout = {"width_ratios": (3.2, 1), "figsize": (9.6, 5.2), "layout": "constrained"}
        figure, (axes, beside) = pyplot.subplots(1, 2, **layout)  # type: ignore[call-overload]
        axes.spines[["top", "right"]].set_visible(False)
        _loadings(beside, record, loadings)
    else:
        figure, axes = canvas.single(ax)

    sizes = np.full(len(rows), partition.mark_size(len(rows)))
    partition.scatter(axes, *points.T, Memberships.of(record).labels(rows), sizes)  # type: ignore[call-arg]
    spans = np.array([canvas.limits(along, np.ones(len(along))) for along in points.T])
    names = [
        f"direction {at + 1}" + f" ({share:.0%} of the separation)" * (record.k > 1)
        for at, share in enumerate(shares)
    ]
    axes.set(xlim=spans[0], ylim=spans[1], xlabel=names[0], ylabel=names[1])
    centres = (parameters["means"] - origin) @ basis
    partition.ellipses(axes, centres, basis.T @ parameters["covariances"] @ basis)
    partition.legend(record, axes)

    notes = canvas.row_notes(record, points, *np.transpose([axes.get_xlim(), axes.get_ylim()]))
    if incomplete := int(np.isnan(rows[:, : record.table.d]).any(axis=1).sum()):
        notes.append(f"missing cells of {counted(incomplete, 'row')} at their expected values")
    canvas.write_notes(figure, notes if ax is None else [])
    return figure


def directions(parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return two directions, (d, 2), their loadings, and their shares of the separation.

    The mixture has unit variance along each, and no correlation between them. Loadings are the
    coefficients of the standardised columns, scaled to unit length. Where the components do not
    differ, the directions are principal components of those columns.
    """
    weights = parameters["weights"] / parameters["weights"].sum()
    gaps = parameters["means"] - weights @ parameters["means"]
    within = np.tensordot(weights, parameters["covariances"], 1)
    total = within + (gaps.T * weights) @ gaps
    units = np.sqrt(np.diag(total))
    variances, axes = np.linalg.eigh(total / units / units[:, None])
    variances = np.maximum(variances, 1e-14 * variances[-1])
    whiten = axes / np.sqrt(variances) / units[:, None]

    between = (whiten.T @ gaps.T * weights) @ gaps @ whiten
    excess = whiten.T @ (parameters["covariances"] - within) @ whiten
    kernel = between @ between + _OF_COVARIANCES * np.tensordot(weights, excess @ excess, 1)
    values, vectors = np.linalg.eigh(kernel + _OF_VARIANCE * np.diag(variances / variances[-1]))
    basis = whiten @ vectors[:, :-3:-1]
    loadings = basis * units[:, None]
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), [0, 1]])
    return (
        basis * signs,
        loadings * signs / np.linalg.norm(loadings, axis=0),
        values[:-3:-1] / values.sum(),
    )


def _loadings(axes: Axes, record: Record, loadings: np.ndarray) -> None:
    shown = np.sort(np.argsort(-(loadings**2).sum(axis=1), kind="stable")[:_MOST_LOADINGS])
    places = np.arange(len(shown))
    for at, shade in enumerate((canvas.INK, canvas.GREY)):
        label = f"direction {at + 1}"
        axes.barh(places + 0.36 * (at - 0.5), loadings[shown, at], 0.36, color=shade, label=label)
    axes.axvline(0, color=canvas.INK, lw=0.6)
    axes.set_yticks(places, [canvas.literal(record.table.columns[at], 20) for at in shown])
    some = f" ({len(shown)} of {record.table.d:,} columns)" * (len(shown) < record.table.d)
    axes.set(xlim=(-1, 1), ylim=(max(len(shown), 5) - 0.4, -0.6), xlabel=f"loading{some}")
    axes.yaxis.tick_right()
    axes.tick_params(axis="y", length=0, labelsize="small")
    axes.spines[["top", "right", "left"]].set_visible(False)
    canvas.legend_above(axes, 2)
