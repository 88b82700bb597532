"""The report's text, written for a reader who does not know what a mixture is."""

from collections.abc import Iterator

import numpy as np

from mixpyro.data.coding import TURNS
from mixpyro.data.wording import counted, joined, percent, printable
from mixpyro.models.predictive import NOISE_LABEL
from mixpyro.models.weights import allowed_counts
from mixpyro.results import scores
from mixpyro.results.categories import PROBABILITIES, levels_of
from mixpyro.results.challenge import Challenge
from mixpyro.results.hierarchy import Hierarchy
from mixpyro.results.plots.canvas import separation
from mixpyro.results.record import Record
from mixpyro.results.text_tables import short_names, with_spread

_COMPONENTS = "A component is one bell of the model, and a skewed or flat group takes several."
_MOST_PAIRED = 3  # columns
_MOST_TRAITS = 3
_CONVINCING = 0.9
_NOTABLE = 0.3  # standard deviations between a component's centre and the next one


def headline(record: Record, hierarchy: Hierarchy) -> str:
    rows = counted(record.table.profile.counted, "row")
    if not record.is_settled:
        return f"No answer yet for the {rows}: the fit did not converge"
    found, n = counted(record.k, "component"), hierarchy.suggested
    found += " and noise" * ("noise_weight" in record.parameters)
    found += f", which form {counted(n, 'group')}" * (n < record.k)
    if len(allowed_counts(record.model, record.table)) == 1 and not Challenge.of(record.details):
        return f"The {rows}, described as {found}"
    return f"The {rows} are best described as {found}"


def caveat(record: Record, hierarchy: Hierarchy) -> str:
    """Say how the groups differ from the components, and if the number of either is in doubt."""
    if not record.is_settled:
        return "What follows is where the computation stood when it stopped, and may change."
    is_plain = hierarchy.plausible == range(record.k, record.k + 1)
    of_groups = "" if is_plain else f"{_COMPONENTS} {hierarchy.in_words(short_names(record))}"
    return f"{of_groups} {_on_count(record)}".strip()


def _on_count(record: Record) -> str:
    if scores.is_single_for_want_of_evidence(record):
        return "More components score higher, but chance or correlated columns could explain that."
    candidates, score = scores.ranked(record), scores.score_column(record)
    rivals = candidates[candidates["k"] != record.k]
    if not len(rivals):
        return ""
    own, rival = candidates.iloc[0], rivals.iloc[0]
    if score == "probability" and own[score] < _CONVINCING:
        likely = candidates["k"][candidates[score].cumsum() - candidates[score] < _CONVINCING]
        return (
            f"The number of components is uncertain: it has a probability of "
            f"{percent(own[score])}, and anything from {likely.min()} to {likely.max()} is "
            "plausible."
        )
    if score != "probability" and own[score] - rival[score] < scores.NEAR_TIE:
        size = counted(int(rival["k"]), "component")
        return f"It is a close call: a fit with {size} does about as well."
    return ""


def descriptions(record: Record, hierarchy: Hierarchy) -> Iterator[tuple[int, str]]:
    """Yield each component's label, and a sentence on its size and on what sets it apart."""
    names = short_names(record)
    for group in hierarchy.cut(hierarchy.suggested):
        for label in group:
            if (weight := record.parameters["weights"][label]) == 1:
                continue
            kind = "Class" if label < len(record.table.classes) else "Component"
            others = joined([names[other] for other in group if other != label])
            shared = f", and forms one group with {others}" if others else ""
            traits = _traits(record, label) + _answers(record, label) if record.k > 1 else ""
            yield label, f"{kind} {names[label]} makes up {percent(weight)}{shared}.{traits}"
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
    kinds = [*map(record.table.kind, range(record.table.d))]
    margins = np.maximum(above, below) / unit * ~np.isin(kinds, ["categorical", *TURNS])

    def centre(at: int) -> str:
        value = with_spread(means[label, at], np.sqrt(variances[label, at])).split()[0]
        return f"{printable(record.table.columns[at])} (about {value})"

    notable = [at for at in np.argsort(-margins)[:_MOST_TRAITS] if margins[at] > _NOTABLE]
    if not notable:
        telling = [at for at in np.argsort(-separation(record)) if kinds[at] != "categorical"][:2]
        where = "lies among the others in" if record.table.coding is None else "has"
        return f" It {where} {joined([centre(at) for at in telling])}." * bool(telling)
    high, low = ("higher", "lower") if record.k == 2 else ("highest", "lowest")
    traits = [f"the {high if above[at] > 0 else low} {centre(at)}" for at in notable]
    return f" It has {joined(traits)}."


def _answers(record: Record, label: int) -> str:
    """Name the categories that this class has most in excess of the whole, one to a column."""
    if not (levels := levels_of(record.table)):
        return ""
    shares = record.parameters[PROBABILITIES]
    excess, found = shares[label] - record.parameters["weights"] @ shares, dict[int, str]()
    for at in np.argsort(-excess, kind="stable"):
        text = f"{printable(levels[at].name)} = {printable(str(levels[at].level))}"
        found.setdefault(levels[at].column, f"{text} ({percent(shares[label, at])})")
    return f" It leans most to {joined([*found.values()][:_MOST_TRAITS])}."


def captions(record: Record, hierarchy: Hierarchy) -> list[dict[str, tuple[str, str]]]:
    """Return a title and a caption for each plot worth showing: those that lead, and the others."""
    is_flat, is_sampled = record.table.d == 1, record.samples_k
    has_structures = record.selection["covariance"].nunique() > 1
    unit = "standard deviations" if record.family.reports_moments else "scale units"
    shown = {
        "projection": (
            "Where the clusters lie",
            "Each row is drawn in the colour of its most probable component, along the two "
            f"directions that best separate the components. Ellipses span two {unit}. The bars "
            "show what each column adds to each direction."
            if record.k > 1
            else "The rows along the two directions in which the standardised columns vary most.",
        ),
        "profiles": (
            "What sets the components apart",
            "Each line is one component, followed through the columns.",
        ),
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
            "How many components",
            "Bars give the probability of each number, given the data. The occupied components "
            "are those that hold a row, and are counted too."
            if is_sampled
            else "Each mark is a candidate, and the ring is the one that was chosen."
            + " Each curve is one way of sharing shape among the components." * has_structures,
        ),
        "groups": (
            "From components to groups",
            "Components join from the bottom up, those that overlap most first. Bold branches, "
            "below the dashed line, make one group. A join in the grey band is in doubt.",
        ),
        "parameters": (
            "How precise the estimates are",
            "Each component's size, and its centre in the most telling columns, with intervals.",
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
    if hierarchy.plausible.start == record.k:
        del shown["groups"]
    is_wide = record.table.d > _MOST_PAIRED
    for kind in ("uncertainty", "density") if is_wide else ("projection",):
        shown.pop(kind, None)
    first = ("projection" if is_wide else "classification", "selection", "groups")
    if is_flat and not levels_of(record.table):
        del shown["profiles"]
    elif record.table.coding is not None:
        first = ("profiles", *first[1:])
        for kind in ("classification", "uncertainty", "density") if levels_of(record.table) else ():
            shown.pop(kind, None)
    return [{kind: shown.pop(kind) for kind in first if kind in shown}, shown]
