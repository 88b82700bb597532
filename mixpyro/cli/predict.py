"""The command ``mixpyro predict``, which assigns new rows to the components of a saved fit."""

import json
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from mixpyro.api.load import load
from mixpyro.api.result import Fit
from mixpyro.cli import labels
from mixpyro.cli.outputs import Outputs
from mixpyro.cli.remembered import read_as_fitted, read_covariates
from mixpyro.cli.source import source_of, tell, with_covariates
from mixpyro.results.memberships import rows_for


def run(options: Namespace) -> None:
    outputs = Outputs(
        {"--labels": options.labels}, [options.file, options.fit], force=options.force
    )
    fit = load(options.fit)
    sheet, found, errors = read_as_fitted(fit, options)
    refuser = None if fit.model.takes_missing(fit.record.parameters) else f"a {fit.model.title}"
    drop = options.drop_missing or (fit.record.table.reading or {}).get("drop_missing", False)
    source = source_of(sheet, found, drop=drop, refuser=refuser)
    covariates = None
    if predictors := fit.record.table.predictors:
        own = read_covariates(fit, predictors, sheet, options)
        source = with_covariates(source, own)
        covariates = own.frame[source.is_used].set_axis(predictors.columns, axis=1)
    errors = None if errors is None else errors[source.is_used]
    with source.naming_rows():
        rows = rows_for(fit.record, source.used.set_axis(fit.columns, axis=1), errors, covariates)
        verdicts = labels.verdicts(fit, source, rows, labels.asked_groups(fit, options.groups))

    if options.labels is not None:
        outputs.write({"--labels": labels.csv_file(labels.labelled_csv(verdicts, source))})
    tell("note", source.notes)
    if options.json:
        print(json.dumps(_as_json(fit, verdicts)))
    elif options.labels is None:
        sys.stdout.write(labels.labelled_csv(verdicts, source))


def _as_json(fit: Fit, verdicts: pd.DataFrame) -> dict[str, Any]:
    """Return the predictions as JSON values, in which a dropped row keeps its place as null."""
    is_used = verdicts["cluster"].notna()

    def by_row(values: Any) -> list[Any]:
        rows = values.to_numpy(dtype=object).tolist()
        return [row if used else None for row, used in zip(rows, is_used, strict=True)]

    found = {
        "n_rows": len(verdicts),
        "columns": fit.columns,
        "k": fit.k,
        "labels": by_row(verdicts["cluster"]),
        "probabilities": by_row(verdicts.filter(like="probability")),
        "uncertainty": by_row(verdicts["uncertainty"]),
    }
    if "class" in verdicts:
        found["classes"] = fit.classes.tolist()
    if "group" in verdicts:
        found["group_labels"] = by_row(verdicts["group"])
    return found
