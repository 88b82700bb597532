"""The report's words for a reader who does not know what a mixture is."""

from collections.abc import Iterator

import numpy as np

from mixpyro.data.wording import counted, percent, printable
from mixpyro.results import scores
from mixpyro.results.digest import with_spread
from mixpyro.results.mixture import NOISE_LABEL
from mixpyro.results.record import Record

_MOST_TRAITS = 3
_NOTABLE = 0.5  # standard deviations between a component's centre and the others'


def headline(record: Record) -> str:
    rows = counted(record.table.n, "row")
    if len(record.model._k_prior) == 1:
        return f"The {rows}, described as {counted(record.k, 'group')}"
    if record.k == 1:
        return f"The {rows} are best described as one group"
    return f"The {rows} are best described as {record.k} groups"


def groups(record: Record) -> Iterator[tuple[int, str]]:
    """Each component's label, and a sentence on its size and on what sets it apart."""
    for label, weight in enumerate(record.parameters["weights"]):
        traits = _traits(record, label) if record.k > 1 else ""
        yield label, f"Component {label} holds {percent(weight)} of the rows.{traits}"
    if "noise_weight" in record.parameters:
        share = percent(float(record.parameters["noise_weight"]))
        yield NOISE_LABEL, f"Noise, which belongs to no group, makes up {share}."


def _traits(record: Record, label: int) -> str:
    weights, means = record.parameters["weights"], record.parameters["means"]
    variances = np.diagonal(record.parameters["covariances"], axis1=1, axis2=2)
    others = np.delete(np.arange(record.k), label)
    shares = weights[others] + np.finfo(float).tiny
    gaps = means[label] - np.average(means[others], axis=0, weights=shares)
    gaps /= np.sqrt(np.average(variances, axis=0, weights=weights))
    notable = [at for at in np.argsort(-np.abs(gaps))[:_MOST_TRAITS] if abs(gaps[at]) > _NOTABLE]
    if not notable:
        return " Its centre is near the average of the others."
    traits = [
        f"{'higher' if gaps[at] > 0 else 'lower'} {printable(record.table.columns[at])} (about "
        f"{with_spread(means[label, at], np.sqrt(variances[label, at])).split()[0]})"
        for at in notable
    ]
    *first, last = traits
    return f" Compared with the rest, it has {', '.join(first)}{' and ' * bool(first)}{last}."


def captions(record: Record) -> dict[str, tuple[str, str]]:
    """A title and a caption for each kind of plot that is worth showing, in order."""
    is_flat, is_sampled = record.table.d == 1, "k" in record.draws
    unit = "scale units" if "tail_weights" in record.parameters else "standard deviations"
    shown = {
        "classification": (
            "Which rows belong where",
            "Each row is drawn in the colour of its most probable component. "
            + ("Height within a band means nothing." if is_flat else f"Ellipses span two {unit}."),
        ),
        "uncertainty": (
            "How sure that is",
            f"The {'higher' if is_flat else 'larger'} a row, the likelier its label is wrong.",
        ),
        "density": (
            "How well the model fits",
            "The curve is the fitted density, and should follow the bars of the data."
            if is_flat
            else "The contours are the fitted density, and should follow the cloud of rows.",
        ),
        "selection": (
            "How many groups",
            "The probability of each number of components, given the data."
            if is_sampled
            else "The score of each candidate. The ring marks the one that was chosen.",
        ),
        "trace": (
            "How the computation went",
            "Each chain should wander over the same range, with no drift."
            if record.sample_stats
            else "The objective should rise and then level off.",
        ),
    }
    if record.k == 1 and "noise_weight" not in record.parameters:
        del shown["uncertainty"]
    if len(scores.ranked(record)) < 2:
        del shown["selection"]
    return shown
