"""The command ``mixpyro fit``, which fits a mixture to a file."""

import csv
import dataclasses
import json
import os
import re
import warnings
from argparse import Namespace
from string import digits
from typing import Any

import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError, MixpyroWarning
from mixpyro._names import MODELS, public
from mixpyro.api.fit import checked_method, checked_model, fit
from mixpyro.api.groups import Groups
from mixpyro.api.result import Fit
from mixpyro.cli import labels
from mixpyro.cli.answer import as_json
from mixpyro.cli.outputs import Outputs
from mixpyro.cli.reading import declares_fitted_kinds, read
from mixpyro.cli.source import (
    Source,
    file_named,
    fitted_columns,
    tell,
)
from mixpyro.cli.studies import as_tables, studied
from mixpyro.data.files.formats import sheet_in
from mixpyro.data.files.options import Options
from mixpyro.data.intake import as_table
from mixpyro.inference.method import Method
from mixpyro.models.base import Model
from mixpyro.models.weights import checked_k
from mixpyro.results.summary import as_text
from mixpyro.results.summary_parts import summary_parts

_COUNTS = re.compile(r"\s*([0-9]{1,18})\s*(?:(?:-|:|\.\.)\s*([0-9]{1,18})\s*)?")


def run(options: Namespace) -> None:
    model = _model(options)
    method = _method(options, checked_model(model))
    if options.save_rows and options.save is None:
        raise InputError("--save-rows adds the rows to the file of --save. Give that too.")
    outputs = Outputs(
        {"--labels": options.labels, "--report": options.report, "--save": options.save},
        filter(None, [options.file, options.means]),
        force=options.force,
    )
    source, by_row, model = read(options, model)
    if options.means is not None:
        sheet = sheet_in(file_named(options.means), Options())
        coding = as_table(source.used, kinds=checked_model(model).column_kinds).coding
        found = fitted_columns(list(source.used), sheet, Options(), coding, censors=False)
        means = found.frame.to_numpy()
        method = dataclasses.replace(method, init={"means": means})  # type: ignore[type-var]

    if method.is_compiled:
        from mixpyro.numerics.compiled import kept

        if kept.is_wanted() and not kept.is_possible():
            public("enable_compilation_cache")()
    with warnings.catch_warnings(), source.naming_rows():
        warnings.simplefilter("ignore", MixpyroWarning)  # they are printed with the result
        result = fit(
            source.used, model, method, seed=options.seed, weighting=options.weighting, **by_row
        )
    if result.record.is_interrupted:
        _print(result, source, options, None, {})
        raise KeyboardInterrupt

    try:
        if options.bootstrap is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MixpyroWarning)
                result = result.bootstrap(options.bootstrap)
        groups, studies = labels.asked_groups(result, options.groups), studied(result, options)
    except InputError:
        outputs.write(_saved(result, options))  # the fit is finished, and may have taken long
        raise

    files = _saved(result, options)
    if options.labels is not None:
        verdicts = labels.verdicts(result, source, result.record.table.labelled, groups)
        files["--labels"] = labels.csv_file(labels.labelled_csv(verdicts, source))
    if options.report is not None:
        from matplotlib import pyplot

        from mixpyro.api.report import report

        pyplot.switch_backend("agg")  # the command line owns its process, and may have no display
        page = report(
            result.record, os.path.basename(options.file), source.notes, as_tables(studies)
        )
        files["--report"] = page.encode(errors="replace")
    outputs.write(files)
    _print(result, source, options, groups, studies)


def _saved(result: Fit, options: Namespace) -> dict[str, bytes]:
    if options.save is None:
        return {}
    from mixpyro.results.storage.netcdf import file_of

    return {"--save": file_of(result.record, options.save_rows)}


def _print(
    result: Fit,
    source: Source,
    options: Namespace,
    groups: Groups | None,
    studies: dict[str, pd.DataFrame],
) -> None:
    tell("note", source.notes)
    if options.json:
        found = as_json(result, source, groups or result.groups(), studies)
        tell("warning", found["warnings"] + found["cautions"])
        print(json.dumps(found, indent=2))
    else:
        parts = summary_parts(result.record)
        print(as_text(parts._replace(tables=parts.tables + as_tables(studies))))
        if groups is not None:
            print(f"\n{groups!r}")


def _method(options: Namespace, model: Model) -> Method:
    method = checked_method(
        options.method, model, options.known is not None, options.covariates is not None
    )
    if options.bootstrap is not None:
        arguments.integer("--bootstrap", options.bootstrap, 2)
        if method.name not in ("em", "optimize", "variational"):
            raise InputError(f"--bootstrap is for a point fit, not {method.name}. Add --method em.")
    if options.bootstrap_test is not None:
        arguments.integer("--bootstrap-test", options.bootstrap_test)
    if options.sensitivity and len(model.k_prior) < 2:
        raise InputError("--sensitivity is about the choice of K, so -k must allow several.")
    if options.no_prune and hasattr(method, "prune"):
        method = dataclasses.replace(method, prune=False)  # type: ignore[type-var]
    if options.criterion is None:
        return method
    if not hasattr(method, "criterion"):
        raise InputError(f"--criterion is for --method em or optimize, not {method.name}.")
    return dataclasses.replace(method, criterion=options.criterion)  # type: ignore[type-var]


def _model(options: Namespace) -> Model | None:
    has_kinds = declares_fitted_kinds(options)
    family = options.model or ("latent-class" if has_kinds else "gaussian")
    kind = public(MODELS[family])
    given: dict[str, Any] = {}
    if options.k is not None:
        given["k"] = _counts(options.k)
    if options.prior is not None:
        given["prior"] = _prior(options.prior, kind)
    if options.covariance is not None:
        names = [name.strip() for name in options.covariance.split(",")]
        names = [name.upper() if len(name.rstrip(digits)) <= 3 else name for name in names]
        given["covariance"] = names[0] if len(names) == 1 else names
    if has_kinds:
        given["kinds"] = None  # `read` fills them in, once it knows the columns
    if options.df is not None:
        given["df"] = options.df
    if options.limits is not None:
        given["limits"] = _limits(options.limits)
    if options.standardize is not None:
        given["standardize"] = options.standardize
    given |= {"noise": True} if options.noise else {}
    if foreign := sorted(given.keys() - _fields(family)):
        owners = " or ".join(name for name in MODELS if foreign[0] in _fields(name))
        raise InputError(f"--{foreign[0]} is for --model {owners}, not {family}.")
    return kind(**given) if given or options.model else None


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


def _limits(text: str) -> Any:
    """Parse the value of ``--limits``.

    >>> _limits("none"), _limits("1:5"), _limits("age=0:, score=:100")
    (None, (1.0, 5.0), {'age': (0.0, None), 'score': (None, 100.0)})
    """
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    found = {}
    for piece in next(csv.reader([text], skipinitialspace=True)) or [""]:
        name, _, ends = piece.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            raise InputError(
                f"--limits takes auto, none, FLOOR:CEILING, or a list such as age=0:,score=1:5, "
                f"not {text!r}."
            ) from None
        found[name.strip()] = low, high
    return found[""] if [*found] == [""] else found


def _prior(name: str, kind: type[Model]) -> Any:
    priors = {_hyphenated(prior.__name__): prior for prior in kind.prior_types}
    chosen = arguments.choice("prior for this model", _hyphenated(name), [*priors, "none"])
    return None if chosen == "none" else priors[chosen]()


def _hyphenated(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", "-", name).lower()
