"""The sentences and small tables from which a fit's summary and its report are laid out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro.data.wording import counted, joined, listed, percent, printable
from mixpyro.results import profile_tables, scores
from mixpyro.results.adequacy import model_cautions
from mixpyro.results.categories import PROBABILITIES, telling_levels
from mixpyro.results.challenge import Challenge
from mixpyro.results.hierarchy import Hierarchy
from mixpyro.results.jump.counts import leads_with_occupied
from mixpyro.results.memberships import Memberships
from mixpyro.results.parameter_table import INTERVAL
from mixpyro.results.record import BOOTSTRAP_FAILURES, Record, finding
from mixpyro.results.text_tables import NAME_LETTERS, TextTable, interval, short_names, with_spread

METHOD_NAMES = {
    "em": "EM",
    "optimize": "direct optimisation",
    "variational": "variational EM",
    "svi": "stochastic variational inference",
    "nuts": "NUTS",
    "reversible-jump": "reversible-jump MCMC",
}
PRIOR_MATTERS = (
    "The posterior of K can change greatly with the prior and the structure; "
    "mixpyro.sensitivity tries other priors."
)
DOUBTFUL = 0.2  # a label with this probability of being wrong is worth a mention
_LABELLED_CELLS = 50_000_000  # beyond this a summary does not wait for the rows' labels
_MOST_SIDE_BY_SIDE = 4
_MOST_COLUMNS = 30
_MOST_CANDIDATES = _MOST_LIMITED = 5
_MOST_TIES = 3
_BEYOND = 0.95  # with more of it at a limit, a component has no measured mean and spread there
# These are the customary grades of twice a log Bayes factor, which a BIC difference approximates.
_EVIDENCE = ((10, "very strong"), (6, "strong"), (2, "moderate"), (0, "weak"))


class SummaryParts(NamedTuple):
    title: str
    sentences: list[str]
    tables: list[TextTable]  # of which the last may be `candidates`
    warnings: list[str]
    candidates: TextTable | None = None


def summary_parts(record: Record) -> SummaryParts:
    title = f"{record.model.title} with {counted(record.k, 'component')}"
    title += " and noise" if "noise_weight" in record.parameters else ""
    sizes, doubtful = membership(record)
    sentences = [
        *_on_fitting(record),
        *profile_tables.on_kinds(record),
        *_on_design(record),
        *_on_cells(record),
        *_on_choice(record),
        *_on_challenge(record),
        *_on_classes(record),
    ]
    if doubtful is not None and len(sizes) > 1 and not record.table.is_all_labelled:
        sentences.append(_on_doubt(doubtful, record.table.total))
    sentences += [*_on_groups(record), *_on_bootstrap(record)]
    tables = [
        _components(record, sizes),
        *profile_tables.categories(record),
        *_at_limits(record),
        *_intervals(record),
        *profile_tables.coefficients(record),
        *profile_tables.separation(record, has_doubts=bool(doubtful)),
        *(candidates := [*_candidates(record)]),
    ]
    notices = [str(warning) for warning in record.warnings] + model_cautions(record)
    return SummaryParts(title[0].upper() + title[1:], sentences, tables, notices, *candidates)


@finding("membership")
def membership(record: Record) -> tuple[np.ndarray, float | None]:
    """Count the rows of each component, with the noise last, and the rows of doubtful label.

    For a distributed or very large table, the counts are an empty array and None.
    """
    table, memberships = record.table, Memberships.of(record)
    if table.is_distributed or table.n * memberships.cost > _LABELLED_CELLS:
        return np.empty(0), None
    weights = table.row_weights
    shares = memberships.probabilities(table.labelled.values)
    sizes = np.bincount(shares.argmax(axis=1), weights, shares.shape[1])
    return sizes, float(weights @ (shares.max(axis=1) < 1 - DOUBTFUL))


def _on_fitting(record: Record) -> Iterator[str]:
    table, prior = record.table, record.model.prior
    rows = counted(table.profile.counted, "row")
    if table.n_subjects:
        rows += f" of {counted(table.n_subjects, 'subject')}"
    elif table.is_weighted and not table.is_sampled:
        rows += f" (worth {table.total:,.10g} by their weights)"
    basis = "without a prior" if prior is None else f"under {record.model.prior_in_words}"
    method = METHOD_NAMES.get(record.method, record.method)
    yield f"Fitted to {rows} and {counted(table.d, 'column')} by {method}, {basis}."
    words = record.model.structure_in_words(record.structure)
    words = f" ({words})" if words != record.structure else ""
    columns = ", in standardised columns" if "column_scales" in record.parameters else ""
    yield f"Structure: {record.structure}{words}{columns}."
    if table.predictors:
        yield f"A row's chance of each component depends on {listed(table.predictors.columns)}."
    outcome = "converged" if record.converged else "did NOT converge"
    yield f"The fit {outcome}, with log-likelihood {record.log_likelihood:,.2f}."


def _on_design(record: Record) -> Iterator[str]:
    table = record.table
    causes = ["their sampling weights"] * table.is_sampled
    causes += ["the likeness of each subject's rows"] * bool(table.n_subjects)
    if causes:
        yield (
            f"Given {joined(causes)}, they are worth {table.total:,.1f} independent rows, which is "
            "the size that the log-likelihood, the criteria and the counts below refer to."
        )
    if causes and record.draws and not record.is_bootstrap:
        how = (
            "a systematic sample of at most that size"
            if record.samples_k
            else "the rows at that size"
        )
        yield (
            f"The draws are from the posterior given {how}, so their spread allows for the design "
            "only on average; the bootstrap of a point fit allows for it in each parameter."
        )


def _on_cells(record: Record) -> Iterator[str]:
    table, clauses = record.table, []
    for at, (low, high) in _censored(record)[:_MOST_LIMITED]:
        ends = [f"a floor of {low:.10g}"] * (low > -np.inf) + [f"a ceiling of {high:.10g}"] * (
            high < np.inf
        )
        clauses.append(f"{printable(table.columns[at], NAME_LETTERS)} has {' and '.join(ends)}")
    if more := len(_censored(record)[_MOST_LIMITED:]):
        clauses.append(f"there are limits in {counted(more, 'more column')}")
    if clauses:
        how = "given" if record.recording.is_given else "found"
        yield f"Limits were {how}: {'; '.join(clauses)}."
    before = ["censoring"] * bool(clauses) + ["their known errors"] * table.has_errors
    if before:
        yield f"The components describe the values without {' and '.join(before)}."


def _censored(record: Record) -> list[tuple[int, list[float]]]:
    return [
        one for one in enumerate(record.recording.limits.T.tolist()) if np.isfinite(one[1]).any()
    ]


def _shares(record: Record, column: int) -> np.ndarray:
    from mixpyro.results.marginals import shares_at_limits

    return shares_at_limits(record, column)


def _at_limits(record: Record) -> Iterator[TextTable]:
    rows = [
        [
            f"{printable(record.table.columns[at], NAME_LETTERS)} at {end:.10g}",
            *(f"{share:.0%}" for share in shares),
        ]
        for at, ends in _censored(record)[:_MOST_COLUMNS]
        for end, shares in zip(ends, _shares(record, at), strict=True)
        if np.isfinite(end)
    ]
    if rows:
        yield TextTable(
            "Each component's fitted share at the limits",
            ["component", *short_names(record)[: record.k]],
            rows,
        )


def _on_classes(record: Record) -> Iterator[str]:
    if (table := record.table).classes:
        known, new = table.labelled_weight, record.k - len(table.classes)
        count = len(set(table.labelling.kin))
        classes = f"{count} class{'es' * (count > 1)}"
        found = f", and the fit has {counted(new, 'new component')} besides" if new else ""
        yield f"Labels put {percent(known / table.total)} of the rows in {classes}{found}."
        if table.class_weights:
            yield (
                "The labelled rows are no random sample of the table, so they inform the "
                "components, but the weights are those of the unlabelled rows."
            )


def _on_bootstrap(record: Record) -> Iterator[str]:
    if record.is_bootstrap:
        failures = int(record.details[BOOTSTRAP_FAILURES])
        failed = f" ({failures:,} more failed)" if failures else ""
        count, how = (
            record.draws["weights"].shape[1],
            " to whole subjects" * bool(record.table.n_subjects),
        )
        yield f"Intervals come from {count:,} bootstrap refits{how}{failed}."


def _on_groups(record: Record) -> Iterator[str]:
    if record.k > max(len(record.table.classes), 1) and not record.settings.get("prior_only"):
        yield Hierarchy.of(record).in_words(short_names(record))


def _on_choice(record: Record) -> Iterator[str]:
    candidates, score = scores.ranked(record), scores.score_column(record)
    if score is None or len(candidates) + scores.is_single_for_want_of_evidence(record) < 2:
        return
    choice, rivals = candidates.iloc[0], candidates[candidates["k"] != record.k]
    if score == "probability":
        rival = rivals.iloc[0]
        counted_only = " of components that hold rows" * leads_with_occupied(record)
        yield (
            f"K = {record.k} is the most probable number{counted_only}, at {choice[score]:.0%}; "
            f"K = {rival['k']:.0f} follows at {rival[score]:.0%}."
        )
        yield PRIOR_MATTERS
        return
    name = scores.SCORE_NAMES[score]
    unscored = len(record.selection) - len(candidates)
    others = f" ({unscored:,} more were ruled out)" if unscored else ""
    yield f"It was chosen by {name} among {counted(len(candidates), 'candidate')}{others}."
    if scores.is_single_for_want_of_evidence(record):
        yield (
            "More components scored higher, but by no more than chance or correlated columns "
            "often give, so these rows neither show groups nor rule them out."
        )
    elif score == "elpd_loo" and (rivals[score] > choice[score]).any():
        yield f"A larger K scores higher, but LOO cannot tell it from {record.k}."
    elif len(rivals):
        rival = rivals.iloc[0]
        lead = choice[score] - rival[score]
        grade = next((word for least, word in _EVIDENCE if lead >= least), None)
        verdict = f", which is {grade} evidence for {record.k}" if score == "bic" and grade else ""
        yield (
            f"The nearest rival with another K has {counted(int(rival['k']), 'component')} and "
            f"scores {abs(lead):,.1f} {'lower' if lead >= 0 else 'higher'}{verdict}."
        )
    if score != "elpd_loo" and len(ties := scores.near_ties(record)):
        names = [f"{one.covariance} with K = {one.k}" for one in ties[:_MOST_TIES].itertuples()]
        more = [counted(len(ties) - len(names), "other")] * (len(ties) > len(names))
        yield f"It is nearly tied with {joined(names + more)}."


def _on_challenge(record: Record) -> Iterator[str]:
    if (challenge := Challenge.of(record.details)) is not None:
        criterion = record.settings["criterion"] if record.method == "em" else "bic"
        noise = float(record.parameters.get("noise_weight", 0.0))
        yield challenge.in_words(scores.SCORE_NAMES[criterion], noise)


def _on_doubt(doubtful: float, total: float) -> str:
    sure = f"{1 - DOUBTFUL:.0%}"
    if not doubtful:
        return f"Every row belongs to its component with a probability of at least {sure}."
    return (
        f"For {counted(round(doubtful, 1), 'row')} ({percent(doubtful / total)}), no component "
        f"reaches a probability of {sure}."
    )


def _components(record: Record, sizes: np.ndarray) -> TextTable:
    parameters, table, family = record.parameters, record.table, record.family
    spreads = np.sqrt(np.diagonal(parameters["covariances"], axis1=1, axis2=2))
    noise = ["noise"] * ("noise_weight" in parameters)
    weights = [*parameters["weights"], *[parameters.get("noise_weight")] * len(noise)]

    lines = [["component", *short_names(record)]]
    lines.append(["weight", *(f"{weight:.3f}" for weight in weights)])
    if len(sizes):
        lines.append(["rows", *(f"{size:,.0f}" for size in sizes)])
    own = family.summary_rows(parameters)
    lines += [[name, *_figures(values)] for name, values in own.items() if values.ndim == 1]
    for at, name in (numbers := _of_numbers(record))[:_MOST_COLUMNS]:
        cells = list(map(with_spread, parameters["means"][:, at], spreads[:, at]))
        if np.isfinite(ends := record.recording.limits[:, at]).any():
            for end, component in np.argwhere((shares := _shares(record, at)) > _BEYOND):
                cells[component] = f"{shares[end, component]:.0%} at {ends[end]:.10g}"
        lines.append([printable(name, NAME_LETTERS), *cells, *[""] * len(noise)])
    for name, values in own.items():
        for at, column in enumerate(table.columns[:_MOST_COLUMNS] if values.ndim > 1 else ()):
            lines.append([f"{name} {printable(column, NAME_LETTERS)}", *_figures(values[:, at])])
    if len(numbers) <= max(_MOST_SIDE_BY_SIDE, record.k) and all(v.ndim == 1 for v in own.values()):
        lines = [list(line) for line in zip(*lines, strict=True)]

    caption = "Components, with " + (
        "mean (s.d.)" if family.reports_moments else "location (scale)"
    )
    caption += f" in the first {_MOST_COLUMNS} columns" if len(numbers) > _MOST_COLUMNS else ""
    caption = caption + family.summary_note if numbers else "Components"
    return TextTable(caption, lines[0], lines[1:])


def _of_numbers(record: Record) -> list[tuple[int, str]]:
    table = record.table
    return [(at, name) for at, name in enumerate(table.columns) if table.kind(at) != "categorical"]


def _intervals(record: Record) -> Iterator[TextTable]:
    """Tabulate a bootstrap's intervals of the weights and the means."""
    if not record.is_bootstrap:
        return
    numbers, levels = dict(_of_numbers(record)), telling_levels(record.table)
    names = [*numbers.values(), *(f"{one.name} = {one.level}" for one in levels.values())]
    names = ["weight", *(printable(name, NAME_LETTERS) for name in names)]
    parts = [record.draws["weights"][0], record.draws["means"][0][..., [*numbers]]]
    draws = np.dstack(parts + ([record.draws[PROBABILITIES][0][..., [*levels]]] if levels else []))
    ends = np.quantile(draws, INTERVAL, axis=0).T
    rows = [
        [name, *(interval(*pair) for pair in own)]
        for name, own in zip(names[: _MOST_COLUMNS + 1], ends, strict=False)
    ]
    centres = "means" if record.family.reports_moments else "locations"
    shown = [
        "the weights",
        *[f"the {centres}"] * bool(numbers),
        *["the probabilities"] * bool(levels),
    ]
    caption = f"90% intervals of {joined(shown)}"
    yield TextTable(caption, ["component", *short_names(record)[: record.k]], rows)


def _figures(values: np.ndarray) -> list[str]:
    return [f"{value:.3g}" for value in values]


def _candidates(record: Record) -> Iterator[TextTable]:
    best = scores.own_columns(record, scores.ranked(record)).head(_MOST_CANDIDATES)
    if len(best) < 2:
        return
    if "status" in best and best["status"].isin(["ok", "converged"]).all():
        best = best.drop(columns="status")
    yield candidate_table("Best candidates", best)


def candidate_table(caption: str, candidates: pd.DataFrame) -> TextTable:
    columns = [[_cell(name, value) for value in candidates[name]] for name in candidates]
    return TextTable(caption, list(candidates), [list(row) for row in zip(*columns, strict=True)])


def _cell(name: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.2f}" if abs(value) > 1 and name != "probability" else f"{value:.3f}"
