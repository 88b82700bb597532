"""The refusal of a row that has density 0, which is found far from the table that numbers it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mixpyro._errors import InputError


class ImpossibleRowError(InputError):
    def __init__(self, row: np.ndarray) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        return _message(f"The row {_listed(self.row)}")


@contextmanager
def numbered_in(values: np.ndarray) -> Iterator[None]:
    """Name an impossible row by its first place among these."""
    try:
        yield
    except ImpossibleRowError as error:
        row = error.row[: values.shape[1]]
        is_same = ((values == row) | (np.isnan(values) & np.isnan(row))).all(axis=1)
        if not is_same.any():
            raise
        name = f"Row {is_same.argmax():,} (counting from 0), which is {_listed(row)},"
        raise InputError(_message(name)) from None


def _listed(row: np.ndarray) -> str:
    return np.array2string(row, separator=", ", threshold=8)


def _message(row: str) -> str:
    return (
        f"{row} has density 0 under every component. It lies outside the family's support, or too "
        "far away for float64."
    )
