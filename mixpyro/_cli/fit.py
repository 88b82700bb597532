"""The command ``mixpyro fit``, which fits a mixture to a file."""

import csv
import dataclasses
import json
import re
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._cache import enable_compilation_cache
from mixpyro._cli import labels
from mixpyro._cli.source import Source, check_outputs, open_sheet, reading_options, source_of, tell
from mixpyro._errors import InputError, MixpyroWarning
from mixpyro._fit import checked_method, fit
from mixpyro._names import MODELS, public
from mixpyro.data.files.columns import matching_names, measurements
from mixpyro.models.base import Model
from mixpyro.models.counts import checked_k
from mixpyro.results.adequacy import model_cautions
from mixpyro.results.fit import Fit

_COUNTS = re.compile(r"\s*([0-9]{1,18})\s*(?:(?:-|:|\.\.)\s*([0-9]{1,18})\s*)?")


def run(options: Namespace) -> None:
    model = _model(options)
    method = checked_method(options.method, model)
    outputs = {"--labels": options.labels, "--report": options.report, "--save": options.save}
    check_outputs(outputs, [options.file])
    takes_missing = model._integrates_missing and method._takes_missing
    source, weights = _read(
        options, None if takes_missing else f"{options.model} by {method._name}"
    )

    enable_compilation_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixpyroWarning)  # they are printed with the result
        result = fit(source.used, model, method, seed=options.seed, sample_weight=weights)

    if options.save is not None:
        result.save(options.save)
    if options.labels is not None:
        text = labels.labelled_csv(labels.verdicts(result, source), source)
        labels.write_csv(text, options.labels)
    if options.report is not None:
        from mixpyro._report import write_report

        write_report(result, options.report, options.file, source.notes)
    tell("note", source.notes)
    if options.json:
        found = _as_json(result, source)
        tell("warning", found["warnings"] + found["cautions"])
        print(json.dumps(found, indent=2))
    else:
        print(result.summary())


def _model(options: Namespace) -> Model:
    kind = public(MODELS[options.model])
    given: dict[str, Any] = {}
    if options.k is not None:
        given["k"] = _counts(options.k)
    if options.prior is not None:
        given["prior"] = _prior(options.prior, kind)
    if options.covariance is not None:
        names = [name.strip() for name in options.covariance.split(",")]
        names = [name.upper() if len(name) <= 3 else name for name in names]
        given["covariance"] = names[0] if len(names) == 1 else names
    if options.df is not None:
        given["df"] = options.df
    given |= {flag: True for flag in ("noise", "standardize") if getattr(options, flag)}
    if foreign := sorted(given.keys() - _fields(options.model)):
        owners = " or ".join(name for name in MODELS if foreign[0] in _fields(name))
        raise InputError(f"--{foreign[0]} is for --model {owners}, not {options.model}.")
    return kind(**given)


def _fields(model: str) -> set[str]:
    return {field.name for field in dataclasses.fields(public(MODELS[model]))}


def _counts(text: str) -> Any:
    """Parse the value of ``-k``.

    >>> _counts("3"), _counts("1-9"), _counts("2,4-5")
    (3, range(1, 10), [2, 4, 5])
    """
    runs = []
    for piece in text.split(","):
        if not (ends := _COUNTS.fullmatch(piece)) or int(ends[2] or ends[1]) < int(ends[1]):
            raise InputError(
                f"-k takes a number or a range, such as 3, 1-9 or 2,4,8, not {text!r}."
            )
        runs.append(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
        checked_k(runs[-1])
    if len(runs) > 1:
        return [count for run in runs for count in run]
    return runs[0] if len(runs[0]) > 1 else runs[0][0]


def _prior(name: str, kind: type[Model]) -> Any:
    priors = {_hyphenated(prior.__name__): prior for prior in kind._priors}
    chosen = arguments.choice("prior for this model", _hyphenated(name), [*priors, "none"])
    return None if chosen == "none" else priors[chosen]()


def _hyphenated(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", "-", name).lower()


def _read(options: Namespace, refuser: str | None) -> tuple[Source, np.ndarray | None]:
    """Read the columns to fit, and any row weights. ``refuser`` is as in ``source_of``."""
    reading = reading_options(options)
    sheet = open_sheet(options.file, reading)
    wanted = None if options.columns is None else _names(options.columns, sheet.names)
    rest, weights = sheet, None
    if options.weights is not None:
        (name,) = matching_names(sheet, [options.weights])
        if wanted is not None and name in matching_names(sheet, wanted):
            raise InputError(f"{name!r} cannot be in both --columns and --weights.")
        weights = measurements(sheet, [name], reading).frame[name].to_numpy()
        if not (is_valid := weights >= 0).all():
            raise InputError(
                f"Row {sheet.rows[is_valid.argmin()]} of column {name!r} is missing or negative. "
                "--weights needs a count for every row."
            )
        rest = sheet.without(name)
    found = measurements(rest, wanted, reading)
    source = source_of(sheet, found, drop=options.drop_missing, refuser=refuser)
    return source, None if weights is None else weights[source.is_used]


def _names(text: str, known: list[str]) -> list[str]:
    """Split a list of column names in CSV form, so that a name with a comma can be quoted."""
    if text in known:
        return [text]
    line = " ".join(text.split())
    return [name.strip() for name in next(csv.reader([line], skipinitialspace=True), [])]


def _as_json(result: Fit, source: Source) -> dict[str, Any]:
    found: dict[str, Any] = {
        "model": next(name for name, kind in MODELS.items() if kind == type(result.model).__name__),
        "method": result.method,
        "seed": result.seed,
        "n_rows": result.n_rows,
        "n_dropped": int(np.count_nonzero(~source.is_used)),
        "columns": result.columns,
        "k": result.k,
        "structure": result.structure,
        "converged": bool(result.converged),
        "log_likelihood": float(result.log_likelihood),
        "noise_weight": result.noise_weight,
    }
    found |= {name: values.tolist() for name, values in result.parameters.items()}
    if hasattr(result, "k_posterior"):
        found["k_posterior"] = {str(k): float(share) for k, share in result.k_posterior.items()}
        occupied = result.k_occupied_posterior.items()  # type: ignore[attr-defined]
        found["k_occupied_posterior"] = {str(k): float(share) for k, share in occupied}
    # JSON has no NaN, so a score that does not exist is null.
    selection = result.selection.replace([np.inf, -np.inf], np.nan)
    found["selection"] = selection.astype(object).where(selection.notna(), None).to_dict("records")
    found["warnings"] = [str(warning) for warning in result.warnings]
    return found | {"cautions": model_cautions(result._record)}
