"""The dimensions of all that a fit holds for each component, and the labels along them."""

from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.predictors import INTERCEPT
from mixpyro.data.table import Table
from mixpyro.data.wording import listed
from mixpyro.models.family import Family
from mixpyro.models.logit import COEFFICIENTS
from mixpyro.models.parameters import Parameter, reported


def layout(family: Family, table: Table) -> tuple[dict[str, Parameter], dict[str, list[Any]]]:
    parameters, labels = reported(family.parameters), family.coordinates(table)
    if table.predictors:
        parameters[COEFFICIENTS] = Parameter("covariate")
        labels["covariate"] = [INTERCEPT, *table.predictors.terms]
    return parameters, labels


def column_position(table: Table, column: Any) -> int:
    if arguments.is_integer(column) and 0 <= column < table.d:
        return int(column)
    if isinstance(column, str) and column in table.columns:
        return table.columns.index(column)
    raise InputError(
        f"There is no column {column!r}. Give a position from 0 to {table.d - 1}, or one of "
        f"{listed(table.columns)}."
    )
