"""The ranking of candidates that all backends share, and their warnings about the choice.

A cell is one candidate: a bound model, which has one covariance structure, and a K.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import InterruptedWarning, SelectionWarning
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.gap_groups import groups_between_gaps
from mixpyro.models.one_population import Rival, lacks_correlations
from mixpyro.models.updates import Scores

# Scores this close describe one fit under two names, and the earlier, simpler name wins.
_TIE = 5e-7
# A smaller difference in BIC is no evidence worth the name, and a larger very strong
# (Kass and Raftery 1995).
_CLEAR_LEAD, _FAR_BEHIND = 2.0, 10.0
_STRONG_LEAD = 6.0
_SINGLE_ROW = 1.5
_FEW_ROWS, _HEAVY = 5, 1.25

CRITERIA = ("bic", "icl", "aic", "sabic")

Cell = tuple[BoundModel, int]  # a bound model and K


class Choice(NamedTuple):
    """The position of the chosen cell, and the columns of the selection table."""

    position: int
    columns: dict[str, Any]

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)

    def with_smallest(self, weights: Any) -> "Choice":
        """Add the weight of each cell's smallest component."""
        return self._replace(columns=self.columns | {"smallest": weights})


def choose(
    cells: Sequence[Cell],
    columns: dict[str, Any],
    log_evidence: Any,
    eligible: Any = True,
    *,
    has_prior: bool = False,
) -> Choice:
    """Rank the eligible cells by log evidence plus log p(K), and tabulate them all.

    ``columns`` are the backend's own, and end with ``status``. They are followed by whichever of
    ``covariance``, ``k``, ``n_parameters``, ``score`` and ``chosen`` they lack. With
    ``has_prior``, the evidence includes log p(K) already.
    """
    scores = np.asarray(log_evidence, dtype=float) + (0.0 if has_prior else _log_priors(cells))
    scores = np.where(eligible & np.isfinite(scores), scores, -np.inf)
    if cells[int(scores.argmax())][1] == 1 and (twins := _equivalent_to_simpler(cells, scores)):
        scores[twins] = -np.inf
        statuses = enumerate(columns["status"])
        columns = columns | {
            "status": ["equivalent" if at in twins else own for at, own in statuses]
        }
    position = int(np.argmax(scores >= scores.max() - _TIE))
    core = identities(cells) | {
        "n_parameters": parameter_counts(cells),
        "score": np.where(np.isfinite(scores), scores, np.nan),
        "chosen": np.arange(len(cells)) == position,
    }
    lacking = {name: values for name, values in core.items() if name not in columns}
    return Choice(position, columns | lacking)


def criteria(sums: Scores, n_parameters: Any, rows: float) -> dict[str, Any]:
    """Return BIC (Schwarz 1978), ICL (Biernacki, Celeux and Govaert 2000) and AIC (Akaike 1974).

    With them comes BIC at the adjusted sample size of Sclove (1987). Higher is better for each, and
    half of the first two approximates a log evidence.
    """
    n_parameters = n_parameters + sums.excess
    bic = 2 * sums.log_likelihood - n_parameters * np.log(rows)
    aic = 2 * (sums.log_likelihood - n_parameters)
    sabic = 2 * sums.log_likelihood - n_parameters * np.log((rows + 2) / 24)
    return {"bic": bic, "icl": bic + 2 * sums.log_certainty, "aic": aic, "sabic": sabic}


def design_effects(
    bound: BoundModel, weights: np.ndarray, squares: np.ndarray
) -> tuple[float, bool]:
    """Judge components by their sums of sampling weights and of their squares.

    One on heavy rows gains more by chance than the table's design effect allows for. Return what
    their own effects add to the parameters (Lumley and Scott 2015), and whether a component is
    *hollow*: so few rows weigh as more that the prior cannot keep it from shrinking onto them.
    """
    k, effects = len(weights), squares / np.maximum(weights, 1e-300)
    is_hollow = (effects > _HEAVY) & (weights < effects * _rows_needed(bound))
    own = bound.n_parameters(k + 1) - bound.n_parameters(k)
    excess = own * float((effects * weights.sum() / squares.sum() - 1).sum())
    return excess, k > min(bound.k_prior) and bool(is_hollow[len(bound.table.classes) :].any())


def _rows_needed(bound: BoundModel) -> float:
    """A full covariance takes d + 1 rows, and a thriftier one fewer in proportion."""
    return max(min(bound.table.d + 1, 2 * bound.n_parameters(2) / bound.table.d), _FEW_ROWS)


def choose_by_criterion(
    cells: Sequence[Cell],
    sums: Scores,
    statuses: Sequence[str],
    criterion: str,
    lightest: Any,
    rival: Callable[[int, int], Rival] | None,
    last_resort: Any = True,
) -> Choice:
    """Rank modes by one of the criteria. Each field of ``sums`` has an entry for each cell.

    ``lightest`` holds each cell's least weight, and ``rival`` is ``rival_of`` for two positions. A
    cell that leads by no more than chance or correlation gives gets the status "weak". If no cell
    is sound, the choice is among those in ``last_resort``.
    """
    counts, bound = np.array(parameter_counts(cells)), cells[0][0]
    scores = criteria(sums, counts, bound.table.total)
    status = np.array(statuses, dtype=object)
    is_sound = np.isin(status, ("converged", "max_iter", "stalled", "pruned", "interrupted"))
    is_sound &= np.isfinite(scores[criterion])
    with_prior = np.where(is_sound, scores[criterion] + 2 * _log_priors(cells), -np.inf)
    is_weak = _ahead_by_a_row(bound, with_prior, np.asarray(lightest))
    is_weak |= _ahead_by_chance(cells, np.where(is_weak, -np.inf, with_prior))
    is_weak |= _ahead_by_little(cells, np.where(is_weak, -np.inf, with_prior))
    if rival is not None:
        left = np.where(is_weak, -np.inf, with_prior)
        is_weak |= _ahead_by_correlation(cells, left, rival, criterion)
    status[is_weak], is_sound[is_weak] = "weak", False
    columns = identities(cells) | {"log_likelihood": sums.log_likelihood, "n_parameters": counts}
    columns |= {"bic": scores["bic"], "icl": scores["icl"], "status": status.tolist()}
    eligible = is_sound if is_sound.any() else last_resort
    position, columns = choose(cells, columns, scores[criterion] / 2, eligible)
    # Programs may count on the places of the columns before these.
    columns |= {"aic": scores["aic"], "entropy": np.maximum(sums.entropy, 0.0)}
    return Choice(position, columns | {"sabic": scores["sabic"]})


def identities(cells: Sequence[Cell]) -> dict[str, Any]:
    return {"covariance": [bound.structure for bound, _ in cells], "k": [k for _, k in cells]}


def parameter_counts(cells: Sequence[Cell]) -> list[int]:
    return [bound.n_parameters(k) for bound, k in cells]


def _ahead_by_chance(cells: Sequence[Cell], scores: np.ndarray) -> np.ndarray:
    """Mark the leading cells that few rows flatter.

    BIC is asymptotic, and the best of a hundred candidates often finds groups in 20 normal rows.
    With the small-sample term of Hurvich and Tsai (1989) over all observed values, a cell must
    still beat K = 1 clearly, and must not be far behind any other.
    """
    bound, ks = cells[0][0], np.array([k for _, k in cells])
    counts, table = np.array(parameter_counts(cells)), bound.table
    spare = table.profile.observed.sum() - counts - 1
    # Too few rows for the columns lie flat, which flatters a full covariance at will.
    is_flat = [
        table.total - k < table.d and 2 * one.n_parameters(1) >= table.d * (table.d + 3) > 4
        for one, k in cells
    ]
    corrections = 2 * counts * (counts + 1) / np.maximum(spare, 1e-9)
    corrected = np.where((spare > 0) & ~np.array(is_flat), scores - corrections, -np.inf)
    single, single_corrected = (each[ks == 1].max(initial=-np.inf) for each in (scores, corrected))
    is_weak = (ks > 1) & (scores > single) & (corrected < single_corrected + _CLEAR_LEAD)
    is_weak = bound.is_guarded & (is_weak | (corrected < corrected.max() - _FAR_BEHIND))
    if is_weak.any() and (own := ks == len(bound.data.derived(groups_between_gaps))).any():
        is_weak &= ~own | (counts > counts[own].min())  # clear gaps are no chance
    return is_weak & (scores > scores[~is_weak].max(initial=-np.inf))


def _ahead_by_little(cells: Sequence[Cell], scores: np.ndarray) -> np.ndarray:
    """Mark the cells that lead one with several components fewer, but not strongly."""
    ks, best = np.array([k for _, k in cells]), int(scores.argmax())
    rival = scores[ks < ks[best] - 1].max(initial=-np.inf)
    is_close = cells[0][0].is_guarded and rival > scores[best] - _STRONG_LEAD
    return is_close & (scores > rival)


def _ahead_by_correlation(
    cells: Sequence[Cell], scores: np.ndarray, rival: Callable[[int, int], Rival], criterion: str
) -> Any:
    """Mark the cells ahead of K = 1, if the best of them only imitates correlated columns."""
    single = [at for at, (_, k) in enumerate(cells) if k == 1 and np.isfinite(scores[at])]
    bound, k = cells[best := int(scores.argmax())]
    if not (bound.is_guarded and single and k > 1):
        return False
    full = max(single, key=lambda at: (cells[at][0].n_parameters(1), scores[at]))
    if not lacks_correlations(bound, cells[full][0]):
        return False
    likelihood, count = rival(best, full)
    score = criteria(Scores(likelihood, 0.0, 0.0), count, bound.table.total)[criterion]
    is_imitation = score + 2 * np.log(bound.k_prior[1]) > scores[best]
    twins = _equivalent_to_simpler(cells, scores)
    bar = max(scores[at] for at in single if at not in twins)
    return is_imitation & (scores > bar) & np.array([k > 1 for _, k in cells])


def _ahead_by_a_row(bound: BoundModel, scores: np.ndarray, lightest: np.ndarray) -> np.ndarray:
    """Mark the leading cells that have a component on a single row, and no clear lead by it."""
    table = bound.table
    is_single = lightest * max(table.total, len(table.distinct_rows.values)) < _SINGLE_ROW
    best = scores[~is_single].max(initial=-np.inf)
    return bound.is_guarded & is_single & (best < scores) & (scores < best + _CLEAR_LEAD)


def _equivalent_to_simpler(cells: Sequence[Cell], scores: np.ndarray) -> list[int]:
    """Return the cells at K = 1 that repeat another, whose structure is simpler at a larger K.

    One component shares nothing, so structures with as many parameters differ only in their priors.
    """
    single = [at for at, (_, k) in enumerate(cells) if k == 1 and np.isfinite(scores[at])]
    simplest: dict[int, int] = {}
    for at in sorted(single, key=lambda at: cells[at][0].n_parameters(2)):
        simplest.setdefault(cells[at][0].n_parameters(1), at)
    return [at for at in single if at not in simplest.values()]


def _log_priors(cells: Sequence[Cell]) -> np.ndarray:
    # A fit that broke down may stop at a K that the prior rules out.
    with np.errstate(divide="ignore"):
        return np.log([bound.k_prior.get(k, 0.0) for bound, k in cells])


def has_vanished(weights: np.ndarray, bound: BoundModel, parameters: Callable) -> np.ndarray:
    """Return whether any of the weights along the last axis is too small for a component."""
    rows = max(bound.table.total, len(bound.table.distinct_rows.values))
    is_small = weights * rows < bound.family.fewest_rows(parameters)
    return is_small[..., len(bound.table.class_weights) :].any(axis=-1)


def on_small_component(bound: BoundModel, counts: np.ndarray) -> list[SelectionWarning]:
    """Warn if a component that is no known class rests on too few rows to be sure of."""
    table = bound.table
    smallest, row = (
        counts[len(table.classes) :].min(initial=np.inf),
        min(1, table.total / len(table.distinct_rows.values)),
    )
    if len(counts) == 1 or smallest >= _rows_needed(bound) * row:
        return []
    robust = ", or a model with noise or heavy tails" * (table.coding is None)
    return [
        SelectionWarning(
            f"The smallest of the {len(counts)} components rests on about {smallest:.1f} rows, so "
            f"it may be outliers or chance. Compare a smaller k{robust}.",
            code="small_component",
        )
    ]


def vanished_warning(k: int) -> SelectionWarning:
    return SelectionWarning(
        f"A component vanished, so the data support fewer than {k}. Allow a smaller k.",
        code="vanished",
    )


def largest_k_warning(k: int) -> SelectionWarning:
    return SelectionWarning(
        f"The chosen K = {k} is the largest tried. Allow a larger k.", code="largest_k"
    )


def interrupted_warning() -> InterruptedWarning:
    return InterruptedWarning(
        "The search was interrupted, so this is only the best fit found until then. A whole search "
        "may choose another model.",
        code="interrupted",
    )
