"""What a summary adds for a profile analysis: categories, covariates and the classification."""

from collections.abc import Iterator

import numpy as np

from mixpyro.data.predictors import INTERCEPT
from mixpyro.data.wording import counted, joined, printable
from mixpyro.models.logit import COEFFICIENTS
from mixpyro.results import classification
from mixpyro.results.categories import PROBABILITIES, telling_levels
from mixpyro.results.parameter_table import INTERVAL
from mixpyro.results.record import Record
from mixpyro.results.text_tables import NAME_LETTERS, TextTable, interval, short_names, with_spread

_MOST_LINES, _MOST_CLASSES, _MOST_NAMED = 60, 9, 6
_KINDS = {
    "lognormal": "log-normal",
    "count": "Poisson",
    "angle": "von Mises",
    "degrees": "von Mises",
}


def on_kinds(record: Record) -> Iterator[str]:
    table, groups = record.table, dict[str, list[str]]()
    for at, name in enumerate(table.columns if table.coding else ()):
        groups.setdefault(_KINDS.get(table.kind(at), table.kind(at)), []).append(name)
    clauses = [
        (
            counted(len(names), "column")
            if len(names) > _MOST_NAMED
            else joined([printable(name, NAME_LETTERS) for name in names])
        )
        + f" {'is' if len(names) == 1 else 'are'} {kind}"
        for kind, names in groups.items()
    ]
    if clauses:
        yield f"Kinds: {'; '.join(clauses)}."


def categories(record: Record) -> Iterator[TextTable]:
    if levels := telling_levels(record.table):
        rows = [
            [printable(f"{printable(one.name, NAME_LETTERS)} = {one.level}", 2 * NAME_LETTERS)]
            + [f"{share:.2f}" for share in record.parameters[PROBABILITIES][:, at]]
            for at, one in levels.items()
        ]
        some = f", for the first {_MOST_LINES}" * (len(rows) > _MOST_LINES)
        header = ["component", *short_names(record)]
        yield TextTable(f"Probabilities of the categories{some}", header, rows[:_MOST_LINES])


def coefficients(record: Record) -> Iterator[TextTable]:
    names, predictors = short_names(record), record.table.predictors
    if predictors is None or len(names) == 1:
        return
    has_noise = "noise_weight" in record.parameters
    shown, rows = slice(0 if has_noise else 1, record.k), []
    for at, term in enumerate([INTERCEPT, *predictors.terms][:_MOST_LINES]):
        cells = [f"{value:z.3g}" for value in record.parameters[COEFFICIENTS][shown, at]]
        if record.draws:
            ends = np.quantile(record.draws[COEFFICIENTS][..., shown, at], INTERVAL, axis=(0, 1))
            cells = [
                f"{cell} ({interval(*pair)})" for cell, pair in zip(cells, ends.T, strict=True)
            ]
        rows.append([printable(term, 2 * NAME_LETTERS), *cells])
    caption = f"Log odds against {'the noise' if has_noise else f'component {names[0]}'}"
    caption += ", with 90% intervals" * bool(record.draws)
    yield TextTable(caption, ["component", *names[shown]], rows)


def separation(record: Record, has_doubts: bool) -> Iterator[TextTable]:
    """Tabulate the labels' average probabilities if some are in doubt, and any cut-offs."""
    names, table = short_names(record), record.table
    is_known = table.has_rows or classification.assignment_sums.key in record.findings  # type: ignore[attr-defined]
    if has_doubts and is_known and len(names) <= _MOST_CLASSES:
        found = classification.classification_table(record)
        rows = [
            [name, *(f"{share:.2f}" if own[-2] else "" for share in own[:-2])]
            for name, own in zip(names, found.to_numpy(), strict=True)
        ]
        caption = f"Average probabilities by label (relative entropy {found.attrs['entropy']:.2f})"
        yield TextTable(caption, ["label", *names], rows)
    if table.d == 1 and table.kind(0) != "categorical" and 1 < len(names) <= _MOST_CLASSES:
        cuts, name_of = (
            classification.boundaries(record, 0),
            dict(zip(record.labels, names, strict=True)),
        )
        spread = np.sqrt(record.parameters["covariances"].min())
        rows = [
            [f"{name_of[below]} to {name_of[above]}", with_spread(cut, spread).split()[0]]
            for (below, above), cut in zip(cuts.index, cuts, strict=True)
        ]
        if rows:
            header = ["components", printable(table.columns[0], NAME_LETTERS)]
            yield TextTable("Cut-offs between the components", header, rows)
