"""The fields of a record that a file holds. Their names are the format, so they never change."""

from typing import Any

from mixpyro._errors import InputError
from mixpyro.data.coding import Coding
from mixpyro.data.detached import SampledTable, TableWithoutRows, summaries_of
from mixpyro.data.predictors import Predictors
from mixpyro.data.recording import Recording
from mixpyro.data.rounding import Rounding
from mixpyro.data.table import Table
from mixpyro.models.parameters import reported
from mixpyro.results.record import Record

_FIELDS = (
    *("model", "method", "settings", "seed", "structure", "hyperparameters", "parameters"),
    *("log_likelihood", "converged", "trace", "trace_name", "selection"),
    *("draws", "predicts_from_draws", "membership_draws", "sample_stats", "details", "warnings"),
)
_RECORDING = ("finest", "limits", "cuts", "is_given", "ranks")
_BY_ROW = ("values", "sample_weight", "known", "errors", "subjects", "covariates")


def contents_of(record: Record) -> dict[str, Any]:
    table, rows = record.table, dict[str, Any]()
    if isinstance(table, TableWithoutRows):
        rows = {"totals": table.totals, "seal": table.seal, "findings": record.findings}
    elif table.is_distributed:
        rows = {"summaries": summaries_of(table)}
    else:
        rows = {name: getattr(table, name) for name in _BY_ROW}
    own = {name: getattr(record.recording, name) for name in _RECORDING}
    predictors = table.predictors
    rows["coding"] = table.coding and table.coding.columns
    rows["predictors"] = predictors and predictors._replace(
        coding=predictors.coding and predictors.coding.columns  # type: ignore[arg-type]
    )
    more = {"data": table.about | rows, "recording": own | record.recording.rounding._asdict()}
    return {name: getattr(record, name) for name in _FIELDS} | more


def record_of(contents: dict[str, Any]) -> Record:
    data = contents["data"]
    about = {name: data[name] for name in Table.ABOUT}
    about |= {"coding": Coding.of(data["coding"]), "predictors": Predictors.of(data["predictors"])}
    if "totals" in data:
        table: Table = TableWithoutRows(about, data["totals"], data["seal"])
    elif "summaries" in data:
        table = SampledTable(about, data["summaries"])
    else:
        table = Table(**about, **{name: data[name] for name in _BY_ROW})
    saved = contents["recording"]
    rounding = Rounding(*(saved[name] for name in Rounding._fields))
    recording = Recording(
        rounding, coding=table.coding, **{name: saved[name] for name in _RECORDING}
    )
    record = Record(table=table, recording=recording, **{name: contents[name] for name in _FIELDS})
    record.findings.update(data.get("findings", {}))
    for name, declared in reported(record.family.parameters).items():
        if name not in record.parameters or record.parameters[name].ndim != 1 + len(declared.dims):
            raise InputError(
                f"The saved fit has no {name!r} of the shape that {type(record.family).__name__} "
                "declares. Register the class as it was when the fit was saved."
            )
    return record
