"""Whether a table can be fitted at all."""

from mixpyro._errors import DataWarning, InputError
from mixpyro.data.table import Table


def refuse_missing(table: Table, method: str) -> None:
    if table.profile.has_missing:
        raise InputError(f"The data have missing cells, which {method} cannot fit.")


def check_fittable(table: Table, smallest_k: int, largest_k: int) -> tuple[DataWarning, ...]:
    """Raise for a table that no mixture fits, and return what the user should know."""
    if len(table.sketch.values) < smallest_k:
        raise InputError(f"The data have fewer distinct rows than k={smallest_k}.")
    return ()
