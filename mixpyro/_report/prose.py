"""The report's text, written for a reader who does not know what a mixture is."""

from collections.abc import Iterator

import numpy as np

from mixpyro.data.wording import counted, joined, percent, printable
from mixpyro.results import scores
from mixpyro.results.mixture import NOISE_LABEL
from mixpyro.results.plots.canvas import separation
from mixpyro.results.record import Record
from mixpyro.results.summary_parts import with_spread

_MOST_TRAITS = 3
_CONVINCING = 0.9
_CLOSE_SCORES = 2.0
_NOTABLE = 0.3  # standard deviations between a component's centre and the next one


def headline(record: Record) -> str:
    rows = counted(record.table.n, "row")
    if not record.is_settled:
        return f"No answer yet for the {rows}: the fit did not converge"
    if len(record.model._k_prior) == 1:
        return f"The {rows}, described as {counted(record.k, 'group')}"
    if record.k == 1:
        return f"The {rows} are best described as one group"
    return f"The {rows} are best described as {record.k} groups"


def caveat(record: Record) -> str:
    """Return a caveat if the headline's number of groups is in doubt, or else an empty string."""
    if not record.is_settled:
        return "What follows is where the computation stood when it stopped, and may change."
    if scores.is_single_for_want_of_evidence(record):
        return "It is a close call: more groups fit a little better, but that may be chance."
    candidates, score = scores.ranked(record), scores.score_column(record)
    rivals = candidates[candidates["k"] != record.k]
    if not len(rivals):
        return ""
    own, rival = candidates.iloc[0], rivals.iloc[0]
    if score == "probability" and own[score] < _CONVINCING:
        likely = candidates["k"][candidates[score].cumsum() - candidates[score] < _CONVINCING]
        return (
            f"That number is uncertain: it has a probability of {percent(own[score])}, and "
            f"anything from {likely.min()} to {likely.max()} is plausible."
        )
    if score != "probability" and own[score] - rival[score] < _CLOSE_SCORES:
        size = counted(int(rival["k"]), "group")
        return f"It is a close call: a fit with {size} does about as well."
    return ""


def groups(record: Record) -> Iterator[tuple[int, str]]:
    """Yield each component's label, and a sentence on its size and on what sets it apart."""
    for label, weight in enumerate(record.parameters["weights"]):
        if weight == 1:
            continue
        traits = _traits(record, label) if record.k > 1 else ""
        yield label, f"Component {label} makes up {percent(weight)}.{traits}"
    if "noise_weight" in record.parameters:
        share = percent(float(record.parameters["noise_weight"]))
        yield NOISE_LABEL, f"Noise, which belongs to no group, makes up {share}."


def _traits(record: Record, label: int) -> str:
    """Describe the columns in which this component's centre is clearly the highest or lowest."""
    weights, means = record.parameters["weights"], record.parameters["means"]
    variances = np.diagonal(record.parameters["covariances"], axis1=1, axis2=2)
    others = np.delete(means, label, axis=0)
    unit = np.sqrt(np.average(variances, axis=0, weights=weights))
    above, below = means[label] - others.max(axis=0), others.min(axis=0) - means[label]
    margins = np.maximum(above, below) / unit

    def centre(at: int) -> str:
        value = with_spread(means[label, at], np.sqrt(variances[label, at])).split()[0]
        return f"{printable(record.table.columns[at])} (about {value})"

    notable = [at for at in np.argsort(-margins)[:_MOST_TRAITS] if margins[at] > _NOTABLE]
    if not notable:
        telling = np.argsort(-separation(record))[:2]
        return f" It lies among the others in {joined([centre(at) for at in telling])}."
    high, low = ("higher", "lower") if record.k == 2 else ("highest", "lowest")
    traits = [f"the {high if above[at] > 0 else low} {centre(at)}" for at in notable]
    return f" It has {joined(traits)}."


def captions(record: Record) -> dict[str, tuple[str, str]]:
    """Return a title and a caption for each kind of plot that is worth showing, in order."""
    is_flat, is_sampled = record.table.d == 1, "k" in record.draws
    unit = "standard deviations" if record.family.reports_moments else "scale units"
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
            else "The objective should rise and then level off."
            + " It may drop at an elimination." * bool(len(record.details.get("eliminations", ()))),
        ),
    }
    if record.k == 1 and "noise_weight" not in record.parameters:
        del shown["uncertainty"]
    if len(scores.ranked(record)) < 2:
        del shown["selection"]
    return shown
