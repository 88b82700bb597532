"""The fields of a record that a file holds. Their names are the format, so they never change."""

from typing import Any

from mixpyro._errors import InputError
from mixpyro.data.detached import detached_table, summaries_of
from mixpyro.data.table import Table
from mixpyro.models.parameters import reported
from mixpyro.results.record import Record

_FIELDS = (
    *("model", "method", "settings", "seed", "structure", "hyperparameters", "parameters"),
    *("log_likelihood", "converged", "trace", "trace_name", "selection"),
    *("draws", "predicts_from_draws", "membership_draws", "sample_stats", "details", "warnings"),
)


def contents_of(record: Record) -> dict[str, Any]:
    table = record.table
    data: dict[str, Any] = {
        "columns": table.columns,
        "named": table.named,
        "classes": table.classes,
    }
    if table.is_distributed:
        data["summaries"] = summaries_of(table)
    else:
        data |= {"values": table.values, "sample_weight": table.sample_weight, "known": table.known}
    return {name: getattr(record, name) for name in _FIELDS} | {"data": data}


def record_of(contents: dict[str, Any]) -> Record:
    data = contents["data"]
    classes, known = data["classes"], data.get("known")
    if "summaries" in data:
        table = detached_table(data["summaries"], data["columns"], data["named"], classes)
    else:
        table = Table(
            data["values"], data["columns"], data["sample_weight"], data["named"], classes, known
        )
    record = Record(table=table, **{name: contents[name] for name in _FIELDS})
    for name, declared in reported(record.family.parameters).items():
        if name not in record.parameters or record.parameters[name].ndim != 1 + len(declared.dims):
            raise InputError(
                f"The saved fit has no {name!r} of the shape that {type(record.family).__name__} "
                "declares. Register the class as it was when the fit was saved."
            )
    return record
