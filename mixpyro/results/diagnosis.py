"""A plain-language diagnosis of a fit's computation and its model, and of what to try next."""

import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning
from mixpyro.data.wording import counted
from mixpyro.results import convergence
from mixpyro.results.adequacy import model_cautions, what_is_checked
from mixpyro.results.arviz_calls import LARGEST_PARETO_K
from mixpyro.results.jump.counts import round_trips
from mixpyro.results.record import Record
from mixpyro.results.summary_parts import PRIOR_MATTERS

_WIDTH = 88
_POINT_ESTIMATE = (
    "This is a point estimate, with no measure of its own uncertainty. fit.bootstrap() or the "
    'method "nuts" gives one.'
)
_BOOTSTRAP = "The intervals take K and the structure as given, and describe this mode alone."
_APPROXIMATION = (
    'A variational posterior tends to be too narrow. Check intervals that matter with "nuts".'
)
_OTHER_MODES = "Diagnostics cannot reveal a mode that no chain has visited."
_MODEL_CHECK = 'To see whether the model describes the data, use fit.plot("envelope").'


class Diagnosis(str):
    """The text of :meth:`Fit.diagnose`, with its verdict and its figures.

    Attributes
    ----------
    trustworthy : bool
        Whether the method converged and raised no doubt about its own work.
    cautions : tuple of str
        The doubts about the data and the model, which can stand even if the method converged.
    statistics : DataFrame
        From a sampler, R-hat and the effective sample sizes of each quantity. Otherwise empty.
    """

    trustworthy: bool
    cautions: tuple[str, ...]
    statistics: pd.DataFrame

    def __repr__(self) -> str:
        return str(self)


def diagnose(record: Record) -> Diagnosis:
    is_chain = "lp" in record.sample_stats or record.samples_k
    statistics = convergence.mixing_table(
        _watched(record) if is_chain else {}, record.family, record.table
    )
    faults = [str(found) for found in record.warnings if isinstance(found, ConvergenceWarning)]
    cautions = [str(found) for found in record.warnings if str(found) not in faults]
    cautions += model_cautions(record)
    trustworthy = record.is_settled
    if not trustworthy:
        verdict = "Do not trust this fit yet."
        faults = faults or ["It stopped before meeting its stopping rule. Let it run longer."]
    elif cautions:
        verdict = "The computation converged, but read the result with care."
    else:
        verdict = "The computation converged, and no check found a problem."
    sections = {
        "Problems, and what to try": faults,
        "Cautions": cautions,
        "Checks": [
            *(_sampler_checks(record, statistics) if is_chain else _optimiser_checks(record)),
            what_is_checked(record),
        ],
        "Limits": [_limit(record, is_chain), *[PRIOR_MATTERS] * _samples_k(record), _MODEL_CHECK],
    }
    paragraphs = [_paragraph(title, items) for title, items in sections.items() if items]
    diagnosis = Diagnosis("\n\n".join([verdict, *paragraphs]))
    diagnosis.trustworthy, diagnosis.statistics = trustworthy, statistics
    diagnosis.cautions = tuple(cautions)
    return diagnosis


def _samples_k(record: Record) -> bool:
    return record.samples_k and len(record.model.k_prior) > 1


def _watched(record: Record) -> dict[str, np.ndarray]:
    """Return the quantities to check for convergence. While K varies, they must be label-free."""
    labelled = {"k": record.draws["k"]} if record.samples_k else record.draws
    return record.sample_stats | labelled


def _sampler_checks(record: Record, statistics: pd.DataFrame) -> Iterator[str]:
    chains, draws = record.draws["weights"].shape[:2]
    yield f"{counted(chains, 'chain')} of {counted(draws, 'draw')}."
    if statistics["r_hat"].notna().any():
        yield (
            f"The largest R-hat is {statistics['r_hat'].max():.3f}, for "
            f"{statistics['r_hat'].idxmax()}; it should be under {convergence.LARGEST_R_HAT}."
        )
        sizes = statistics[["ess_bulk", "ess_tail"]].min(axis=1)
        yield f"The smallest effective sample size is {sizes.min():,.0f}, for {sizes.idxmin()}."
    if _samples_k(record):
        occupied = record.sample_stats["k_occupied"]
        if trips := round_trips(occupied):
            low, high, count = trips
            yield f"{counted(count, 'round trip')} between {low} and {high} components with rows."
        elif np.ptp(occupied) == 0:
            yield (
                f"Every draw has {counted(occupied[0, 0], 'component')} with rows, so the draws "
                "say only that other numbers are rare or hard to reach."
            )
    if "diverging" in record.sample_stats:
        yield f"{counted(record.sample_stats['diverging'].sum(), 'divergent transition')}."


def _optimiser_checks(record: Record) -> Iterator[str]:
    outcome = "met its stopping rule" if record.converged else "stopped"
    steps = counted(record.trace.size, "iteration")
    yield f"The search for the highest {record.trace_name} {outcome} after {steps}."
    if "pareto_k" in record.details:
        shape = float(record.details["pareto_k"])
        verdict = "close to" if shape <= LARGEST_PARETO_K else "a rough approximation of"
        yield (
            f"The guide is {verdict} the posterior near its mode: the Pareto k of its importance "
            f"ratios is {shape:.2f}, where up to {LARGEST_PARETO_K} is good."
        )


def _limit(record: Record, is_chain: bool) -> str:
    if is_chain:
        return _OTHER_MODES
    if record.is_bootstrap:
        return _BOOTSTRAP
    return _APPROXIMATION if record.trace_name == "free energy" else _POINT_ESTIMATE


def _paragraph(title: str, items: list[str]) -> str:
    lines = [
        textwrap.fill(
            item, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for item in items
    ]
    return "\n".join([f"{title}:", *lines])
