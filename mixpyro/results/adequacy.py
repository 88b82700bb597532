"""Checks of whether each fitted component describes the rows that it holds.

They use the table's sample of distinct rows, and all but the check of categories use only complete
ones. A component's spread and shape are checked only if those look like its incomplete rows, since
they would otherwise be a biased sample of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.beside import errors_of
from mixpyro.data.coding import TURNS
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import mean_and_covariance, medians
from mixpyro.data.wording import counted, joined, percent, quoted
from mixpyro.models import predictive
from mixpyro.models.parameters import Parameters
from mixpyro.results import categories
from mixpyro.results.predictive_check import KURTOSIS, LEAN, SKEWNESS, SPREAD, Discrepancy, misfits
from mixpyro.results.record import Record, finding

_LEAST_MEMBERSHIP, _CENSORED = 1e-4, 0.05
_ON_ONE_VALUE, _FEWEST_REPEATS = 0.75, 5
# A sample of the rows must favour another size by this many nats, and all of them by any.
_SAMPLED_GAIN = 5.0
# A column with fewer effective values than this in a component is too coarse to show a shape.
_FEWEST_VALUES = 5
_UNLIKE = 3.0  # standard errors
_SIDE_ROWS, _SIDE_SHARE, _NESTED_SIDE_SHARE = 3, 0.03, 0.1
_CONTINUOUS, _ON_A_LINE = ("normal", "lognormal", *TURNS), ("normal", "lognormal", "count")
_HEAVIER = "StudentMixture or MultiScaleMixture, whose components have heavy tails."
_SYMMETRIC = (
    "The family is symmetric, so it may take several components for one such group. Try logarithms "
    "or another transformation, or a skewed family of your own in mixpyro.Mixture."
)
_FAR_ROWS = "A few far rows then decide a normal component's spread. Try " + _HEAVIER


@dataclass(frozen=True)
class _Component:
    """One component, with the complete sampled rows that belong to it at all."""

    label: str
    parameters: Parameters  # with a first axis of length 1
    values: np.ndarray
    weights: np.ndarray  # each row's repeats times its membership
    wins: np.ndarray  # whether this is the row's most probable component
    errors: np.ndarray | None
    is_typical: bool  # whether its rows with holes look like these, as far as they are observed

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    def value_shares(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        distinct, which = np.unique(self.values[:, column], return_inverse=True)
        return distinct, np.bincount(which, self.weights) / self.count

    def is_coarse(self, column: int) -> bool:
        """Return whether the rows are many, but take only a few values in this column."""
        effective_values = 1 / (self.value_shares(column)[1] ** 2).sum()
        return effective_values < min(_FEWEST_VALUES, self.count / 2)


@finding("cautions")
def model_cautions(record: Record) -> list[str]:
    """Return a sentence or two on each way in which the components misdescribe their rows."""
    components = list(_components(record))
    found = [text for check in _of_values(record).values() for text in check(record, components)]
    typical = [one for one in components if one.is_typical]
    related = categories.on_dependence(record) if _has_related(record) else ()
    return [*_on_prior(record, typical), *found, *_on_shapes(record, typical), *related]


@finding("checked")
def what_is_checked(record: Record) -> str:
    faults = []
    if list(_components(record)):
        faults = [*_of_values(record), *(fault.name for fault in _faults(record))]
        if record.family.assumes and record.model.prior is not None and not record.table.has_errors:
            faults.append("a prior that outweighs its rows")
    faults += ["related categories"] * _has_related(record)
    if not faults:
        return "The components were not checked against the rows."
    return f"Each component was checked for {joined(faults)}."


def _has_related(record: Record) -> bool:
    return len(_columns(record, "categorical")) > 1 and not record.settings.get("prior_only")


def _columns(record: Record, *kinds: str) -> list[int]:
    return [at for at in range(record.table.d) if record.table.kind(at) in kinds]


def _of_values(record: Record) -> dict[str, Any]:
    """Return the checks that apply. A circle has no sides."""
    found: dict[str, Any] = {}
    if _columns(record, *_CONTINUOUS):
        found["a single repeated value"] = _on_repeated_values
    is_circular = any(declared.circular for declared in record.family.parameters.values())
    if _columns(record, *_ON_A_LINE) and (record.table.coding or not is_circular):
        found["wins on both sides of another"] = _on_both_sides
    return found


def _components(record: Record) -> Iterator[_Component]:
    rows, repeats = record.table.labelled.profile.distinct_rows
    values = rows[:, : record.table.d]
    is_complete = ~np.isnan(values).any(axis=1)
    if not is_complete.any() or record.settings.get("prior_only"):
        return
    every = predictive.probabilities(record.observed, record.parameters, rows)
    typical = [_are_alike(values, is_complete, own * repeats) for own in every.T[: record.k]]
    values, repeats, shares = values[is_complete], repeats[is_complete], every[is_complete]
    labels = shares.argmax(axis=1)
    names = [quoted(name) for name in record.names] if record.table.classes else record.names
    for label, own in enumerate(shares.T[: record.k]):
        if (is_member := own > _LEAST_MEMBERSHIP).any():
            parameters = predictive.reordered(record.parameters, np.array([label]))
            weights, wins = (repeats * own)[is_member], labels[is_member] == label
            yield _Component(
                names[label],
                parameters,
                values[is_member],
                weights,
                wins,
                errors_of(rows[is_complete][is_member], record.table.d),
                typical[label],
            )


def _are_alike(values: np.ndarray, is_complete: np.ndarray, weights: np.ndarray) -> bool:
    """Return whether complete rows and others agree in each column's mean and spread."""
    for column in values.T if not is_complete.all() else ():
        is_seen = ~np.isnan(column)
        x, own, is_holed = column[is_seen], weights[is_seen] + 1e-300, ~is_complete[is_seen]
        for z in (x, np.abs(x - np.average(x, weights=own))):
            pair = np.column_stack([z, is_holed])
            (a, b), (_, c) = mean_and_covariance(pair, own)[1]
            if own.sum() * b**2 > _UNLIKE**2 * a * c:
                return False
    return True


def _on_prior(record: Record, components: list[_Component]) -> Iterator[str]:
    """Name the components whose rows would prefer half or twice their fitted spread."""
    table, assumes = record.table, record.family.assumes
    # Only rows that show their own spread can be held against the prior.
    fine = [
        one
        for one in components
        if not any(map(one.is_coarse, range(table.d)))
        and one.weights @ np.any(record.recording.at_limits(one.values), axis=(0, 2))
        < _CENSORED * one.count
    ]
    if record.model.prior is None or assumes is None or table.has_errors:
        return
    is_whole = table.profile.distinct_rows.weights.sum() >= table.total * (1 - 1e-9)
    least = 0.0 if is_whole and not table.profile.has_missing else _SAMPLED_GAIN
    structure, identity = assumes.structure, np.eye(table.d)
    if structure.volume == "E":
        groups = [fine] if fine and len(fine) == record.k else []
    else:
        groups = [[one] for one in fine]
    outweighed = []
    for group in groups:
        changes = [identity / 2, identity * 2]
        if table.d > 1 and "".join(structure) in ("VVV", "VVI"):
            narrowest = _narrowest_direction(group[0], is_diagonal=structure.orientation == "I")
            changes.append(identity - 0.75 * np.outer(narrowest, narrowest))
        if any(sum(_gain(record, one, change) for one in group) > least for change in changes):
            outweighed += group
    if outweighed:
        rows = joined([f"{one.count:,.0f}" for one in outweighed])
        about = f" (about {rows})" if least == 0 else ""
        yield (
            f"The prior outweighs the rows of {_named(outweighed)}{about}: they alone would give a "
            "clearly different spread. Do not rely on that spread, or on K. Compare another "
            "prior or scale, a smaller k, or a structure that shares more."
        )


def _whitened(one: _Component) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows about their median in the component's own units, and its Cholesky factor."""
    covariance = one.parameters["covariances"][0]
    units = np.sqrt(np.diag(covariance))
    # The ridge lets a component be factored that is too thin for its covariance to show.
    factor = np.linalg.cholesky(covariance / units / units[:, None] + 1e-13 * np.eye(len(units)))
    gaps = (one.values - medians(one.values, one.weights)) / units
    return gaps @ np.linalg.inv(factor).T, units[:, None] * factor


def _narrowest_direction(one: _Component, is_diagonal: bool) -> np.ndarray:
    scatter = mean_and_covariance(_whitened(one)[0], one.weights)[1]
    return np.linalg.eigh(np.diag(np.diag(scatter)) if is_diagonal else scatter)[1][:, 0]


def _gain(record: Record, one: _Component, change: np.ndarray) -> float:
    """Return the gain in log-likelihood if the whitened component is stretched by ``change``."""
    z, factor = _whitened(one)
    moved = one.parameters["means"] + z @ np.linalg.inv(change) @ factor.T
    before, after = (
        record.family.log_densities(one.parameters, x)[:, 0] for x in (one.values, moved)
    )
    return float(one.weights @ (after - before) - one.count * np.linalg.slogdet(change)[1])


def _on_repeated_values(record: Record, components: list[_Component]) -> Iterator[str]:
    found, is_discrete = [], record.model.is_discrete(record.parameters)
    profile = record.table.profile
    for one in components if len(components) > 1 else ():
        for column in _columns(record, *_CONTINUOUS):
            distinct, shares = one.value_shares(column)
            if is_discrete and (profile.high - profile.low)[column] <= 1:
                continue  # a yes or no on which a class agrees
            value, share = distinct[shares.argmax()], shares.max()
            everywhere = [each.weights @ (each.values[:, column] == value) for each in components]
            is_common = sum(everywhere) > _ON_ONE_VALUE * sum(each.count for each in components)
            low, high = record.recording.cuts[:, column]
            is_explained = is_common or not low < value < high
            if share > _ON_ONE_VALUE and share * one.count >= _FEWEST_REPEATS and not is_explained:
                name = quoted(record.table.columns[column])
                found.append(
                    (one, f"{percent(share)} of its rows hold {value:.10g} in column {name}")
                )
                break
    if found:
        (first, fact), others = found[0], [one for one, _ in found[1:]]
        also = f" The same goes for {_named(others)}." if others else ""
        yield (
            f"Component {first.label} sits on one repeated value: {fact}.{also} It may describe "
            "that value rather than a group, and its spread there is not measured. If the value is "
            "a code for unknown, make those cells missing."
        )


def _on_both_sides(record: Record, components: list[_Component]) -> Iterator[str]:
    """Name a component that wins on both sides of another, which in several columns it encloses."""
    d, assumes = record.table.d, record.family.assumes
    is_normal = assumes is not None and assumes.is_normal
    for outer, inner in permutations([one for one in components if one.wins.any()], 2):
        own, weights = outer.values[outer.wins], outer.weights[outer.wins]
        enclosed = inner.values[inner.wins]
        below, above = (
            weights @ (own < enclosed.min(axis=0)),
            weights @ (own > enclosed.max(axis=0)),
        )
        sides = np.minimum(below, above) * np.isin(np.arange(d), _columns(record, *_ON_A_LINE))
        share = _SIDE_SHARE if d == 1 else _NESTED_SIDE_SHARE
        if sides.max() < max(_SIDE_ROWS, share * weights.sum()):
            continue
        gap = inner.parameters["means"][0] - outer.parameters["means"][0]
        if d == 1 or np.linalg.norm(np.linalg.solve(_whitened(outer)[1], gap)) < 1:
            yield (
                f"Component {outer.label} wins on both sides of component {inner.label} in column "
                f"{quoted(record.table.columns[sides.argmax()])}, so its label joins low rows with "
                "high ones. The two may be the tails and the core of one group. Try "
                + (_HEAVIER if is_normal else "a smaller k.")
            )
            return


class _Fault(NamedTuple):
    name: str
    finding: str
    remedy: str
    discrepancies: tuple[Discrepancy, ...]


def _faults(record: Record) -> list[_Fault]:
    """List the ways in which a family's components can have the wrong shape."""
    if not _columns(record, *_ON_A_LINE):
        return []
    if (assumes := record.family.assumes) is None:
        try:
            record.family.simulate(record.parameters, np.zeros(1, int), np.random.default_rng(0))
        except NotImplementedError:  # a density alone is enough for a fit
            return []
        unlike, remedy = "than the family allows", "Compare another family."
        if record.table.coding is not None:
            unlike, remedy = "than their kind allows", "Compare a larger k, or another kind."
        return [
            _Fault("spread", f"more or less dispersed {unlike}", remedy, (SPREAD,)),
            _Fault("skewness", f"more or less skewed {unlike}", remedy, (SKEWNESS, LEAN)),
            _Fault("heavy tails", f"more heavy-tailed {unlike}", remedy, (KURTOSIS,)),
        ]
    # A structure that shares spreads is a choice, which the criterion has already judged.
    skewed = _Fault("skewness", "skewed", _SYMMETRIC, (SKEWNESS, LEAN))
    heavy = _Fault("heavy tails", "heavy-tailed", _FAR_ROWS, (KURTOSIS,))
    return [skewed, heavy] if assumes.is_normal else [skewed]


def _on_shapes(record: Record, components: list[_Component]) -> Iterator[str]:
    """Name the components whose rows, in some column, are unlike those that they simulate."""
    faults = {own: fault for fault in _faults(record) for own in fault.discrepancies}
    found: dict[_Fault, list[tuple[_Component, int]]] = {}
    for one in components if faults else ():
        rows = WeightedRows(_with_logs(record, one.values), one.weights)
        for column, worst in misfits(partial(_simulated, record, one), rows, [*faults], record.k):
            kind = record.table.kind(column)
            # Whether the Gaussian block shares its spreads has been judged by the criterion.
            is_chosen = worst is SPREAD and record.table.coding is not None and kind != "count"
            is_fine = record.is_discrete(column) or not one.is_coarse(column)
            if kind in _ON_A_LINE and is_fine and not is_chosen:
                found.setdefault(faults[worst], []).append((one, column))
    for fault, ((first, column), *rest) in found.items():
        more = f", as in {counted(len(rest), 'other case')}" if rest else ""
        yield (
            f"The rows of component {first.label} are clearly {fault.finding} in column "
            f"{quoted(record.table.columns[column])}{more}. {fault.remedy}"
        )


def _simulated(record: Record, one: _Component, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    values = record.family.simulate(one.parameters, np.zeros(n, int), rng)
    if one.errors is not None:
        errors = rng.choice(one.errors, n, p=one.weights / one.count)
        values = values + errors * rng.standard_normal(values.shape)
    return _with_logs(record, record.recording.censored(values))


def _with_logs(record: Record, values: np.ndarray) -> np.ndarray:
    if record.table.coding is None:
        return values
    values = values.copy()
    values[:, record.table.normal_columns] = record.recording.normal_rows(values)
    return values


def _named(components: list[_Component]) -> str:
    labels = joined([one.label for one in components])
    return f"component{'s' * (len(components) > 1)} {labels}"
