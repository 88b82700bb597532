"""What a file holds of a record. These names are the format, so they never change."""

from typing import Any

from mixpyro.data.detached import detached_table, summaries_of
from mixpyro.data.table import Table
from mixpyro.results.record import Record

_FIELDS = (
    *("model", "method", "settings", "seed", "structure", "hyperparameters", "parameters"),
    *("log_likelihood", "converged", "trace", "trace_name", "selection"),
    *("draws", "predicts_from_draws", "sample_stats", "details", "warnings"),
)


def contents_of(record: Record) -> dict[str, Any]:
    table = record.table
    data: dict[str, Any] = {"columns": table.columns, "named": table.named}
    if table.is_distributed:
        data["summaries"] = summaries_of(table)
    else:
        data |= {"values": table.values, "sample_weight": table.sample_weight}
    return {name: getattr(record, name) for name in _FIELDS} | {"data": data}


def record_of(contents: dict[str, Any]) -> Record:
    data = contents["data"]
    if "summaries" in data:
        table = detached_table(data["summaries"], data["columns"], data["named"])
    else:
        table = Table(data["values"], data["columns"], data["sample_weight"], data["named"])
    return Record(table=table, **{name: contents[name] for name in _FIELDS})
