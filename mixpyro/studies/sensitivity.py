"""How the answer about K depends on the prior."""

import dataclasses
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning
from mixpyro._names import METHODS, public
from mixpyro.api.fit import checked_method, checked_model, fit
from mixpyro.data.detached import refuse_without_rows
from mixpyro.data.intake import as_table
from mixpyro.data.kinds import UNDECLARED
from mixpyro.data.wording import listed
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.results.jump import counts
from mixpyro.results.record import Record, Result
from mixpyro.studies.variants import variants

_DECLARED = "as declared"
# Reweighting must keep this share of the draws' worth, or else the model is fitted again.
_LEAST_WORTH = 0.2
_VISIBLE = 0.005


class _Answer(NamedTuple):
    probabilities: pd.Series
    errors: pd.Series
    is_reweighted: bool
    converged: bool
    warnings: str


class Sensitivity:
    """The answers about K that :func:`mixpyro.sensitivity` returns."""

    def __init__(self, answers: dict[str, _Answer], count: str) -> None:
        self._answers, self._count = answers, count

    @property
    def table(self) -> pd.DataFrame:
        """The probability of each K, in a column each, with a row for each prior."""
        return self._gathered("probabilities").fillna(0.0)

    @property
    def errors(self) -> pd.DataFrame:
        """The Monte Carlo standard errors of ``table``. Only reversible jump gives them."""
        errors = self._gathered("errors")
        return errors if errors.isna().all(axis=None) else errors.fillna(0.0)

    @property
    def runs(self) -> pd.DataFrame:
        """Whether each prior's row was ``reweighted`` and ``converged``, and its ``warnings``."""
        rows = [answer[2:] for answer in self._answers.values()]
        return pd.DataFrame(rows, self.table.index, ["reweighted", "converged", "warnings"])

    def plot(self) -> Any:
        """Return a matplotlib figure of the table, with darker cells for more probable K."""
        from mixpyro.studies.plots import probabilities

        label = "number of components" + " with rows" * (self._count == "k_occupied")
        return probabilities(visible(self), label)

    def __repr__(self) -> str:
        return visible(self).round(2).to_string()

    def _repr_html_(self) -> str:
        return visible(self).round(2).to_html()

    def _gathered(self, field: str) -> pd.DataFrame:
        rows = {label: getattr(answer, field) for label, answer in self._answers.items()}
        return pd.DataFrame(rows).sort_index().T.rename_axis(index="prior", columns=self._count)


def visible(found: Sensitivity) -> pd.DataFrame:
    """Return the table without the K that are improbable under every prior."""
    table = found.table
    seen = table.columns[table.max() >= _VISIBLE]
    doubtful = table.index[~found.runs["converged"]]
    marked = table.rename(index={label: f"{label} (not converged)" for label in doubtful})
    return marked.loc[:, seen.min() : seen.max()]


def sensitivity(
    x: Any,
    model: Model | None = None,
    method: str | Method | None = None,
    *,
    vary: Any = None,
    seed: int = 0,
    errors: Any = None,
    as_is: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Sensitivity:
    """Find the posterior of K under the model's own prior and under others, one change at a time.

    Another prior on K only reweights the draws, unless too few of them would count. Every other
    change takes a fit. If a fit counts only the components that hold rows, so does the table.

    Parameters
    ----------
    x : Fit, array or frame
        A fit, which is then the first row and brings its model, rows, weights and errors. Or the
        rows, as in :func:`fit`.
    model, seed, errors, as_is, progress, executor
        As in :func:`fit`. The model must allow several K.
    method : str or settings object, optional
        By default reversible jump, or a fit's own settings but for ``draws`` and the start. Other
        methods give only an approximation, in which each K has the weight exp(``score``) of its
        best candidate in ``fit.selection``.
    vary : str, list of str or mapping, optional
        What to change: ``"scale"`` and ``"shrinkage"``, by factors on the prior's own, and the
        model's ``"concentration"``, ``"k"`` and ``"prior"``. A mapping lists the values of each, or
        maps labels to them. By default the scale and the concentration are multiplied by 1/4 and 4
        and the shrinkage by 1/10 and 10, and the prior on K is 1 + Poisson(1), or falls as 1 / K.

    Examples
    --------
    >>> import mixpyro
    >>> x, model = mixpyro.datasets.load("faithful"), mixpyro.GaussianMixture(range(1, 5), "VVV")
    >>> mixpyro.sensitivity(x, model, "em", vary={"scale": [4]}).table.idxmax(axis=1).to_dict()
    {'as declared': 2, 'scale x 4': 2}
    """
    run, first = Run.checked(seed, progress, executor), None
    if isinstance(model, Result):
        raise InputError("A fit has its rows already. Call sensitivity(fit).")
    if isinstance(x, Result):
        if not (model is None and errors is None and as_is is None):
            raise InputError("A fit brings its own model and rows, so leave those arguments out.")
        first = x.record
        if first.method == "reversible-jump" and not first.samples_k:
            raise InputError("This fit is given one K. Pass the whole fit that it came from.")
        x, model, as_is = first.table, first.model, True
        method = _method_of(first) if method is None else method
    kinds = UNDECLARED if model is None else checked_model(model).column_kinds
    if not (table := as_table(x, errors=errors, kinds=kinds, as_is=as_is)).has_rows:
        refuse_without_rows()
    model = checked_model(model, table)
    backend = checked_method("reversible-jump" if method is None else method, model)
    if first is not None and backend.name != first.method:
        raise InputError(f'The fit is by "{first.method}", and the other rows must be too.')
    if len(model.k_prior) < 2:
        raise InputError("The model allows one K, whatever the prior. Give it several, as k=.")
    if getattr(backend, "resume", None) is not None:
        raise InputError("A chain cannot resume under another prior. Leave resume out.")
    others = variants(model, table, vary)

    def fitted(model: Model, method: Method, progress: bool | None = False) -> Record:
        options = {"errors": errors, "as_is": as_is, "progress": progress, "executor": executor}
        return fit(x, model, method, seed=seed, **options).record.whole()

    first = first or fitted(model, backend, progress)
    backend = backend.helped_by(first)
    if first.model != model:  # its range of K has grown
        others = variants(first.model, table, vary)
    is_occupied = counts.leads_with_occupied(first)
    answers = {_DECLARED: _answer(first, is_occupied)}
    with Run(progress=run.progress).bar(len(others), "priors") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", MixpyroWarning)
        for label, other in others.items():
            ratios = _prior_ratios(first, other)
            answers[label] = _answer(
                fitted(other.but(has_default_k=False), backend) if ratios is None else first,
                is_occupied,
                ratios,
            )
            bar.update()
    if doubtful := [label for label in others if not answers[label].converged]:
        message = (
            f"The fits for {listed(doubtful)} did not converge. Try those changes again, with a "
            'method that runs longer. The result\'s runs["warnings"] say more.'
        )
        warnings.warn(ConvergenceWarning(message, code="not_mixed"), stacklevel=2)
    return Sensitivity(answers, "k_occupied" if is_occupied else "k")


def _method_of(record: Record) -> Method:
    kind = public(METHODS[record.method])
    names = {field.name for field in dataclasses.fields(kind)} - {
        "draws",
        "init",
        "init_k",
        "guide",
    }
    return kind(**{name: value for name, value in record.settings.items() if name in names})


def _prior_ratios(record: Record, other: Any) -> np.ndarray | None:
    """Return each K's new prior over its old, if that turns the draws into the other model's."""
    old, new = record.model.k_prior, other.k_prior
    is_same = other.prior_factors is None and replace(other, k=record.model.k) == record.model
    if not record.samples_k or not is_same or not new.keys() <= old.keys():
        return None
    ratios = np.array([new.get(k, 0.0) / share for k, share in old.items()])
    states, terms = counts.k_terms(record)
    weights = (terms @ ratios)[states]
    # A state that no chain visited may have had a draw's share, which must not grow to matter.
    hides_mass = ratios.max() > _VISIBLE * weights.sum()
    if hides_mass or weights.mean() ** 2 < _LEAST_WORTH * (weights**2).mean():
        return None
    return ratios


def _answer(record: Record, is_occupied: bool, ratios: np.ndarray | None = None) -> _Answer:
    if record.samples_k:
        (states, terms), values = counts.k_terms(record), [*record.model.k_prior]
        terms = terms if ratios is None else terms * ratios
        if is_occupied:
            weights, values = terms.sum(axis=1)[states], [*range(1, max(values) + 1)]
            found = counts.averaged(
                record.sample_stats["k_occupied"], counts.indicators(values), weights
            )
        else:
            found = counts.averaged(states, terms)
        shares, errors = (pd.Series(column, values) for column in found)
    else:
        scores = record.selection.groupby("k")["score"].max().fillna(-np.inf)
        shares, errors = (pd.Series(own, scores.index) for own in (softmax(scores), np.nan))
    notices = " ".join(map(str, record.warnings))
    return _Answer(shares, errors, ratios is not None, record.is_settled, notices)
