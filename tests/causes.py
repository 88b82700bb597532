"""Why an input must be refused, worked out from the rules of docs/how-to/input.md with NumPy alone.

A cause is a pattern for the message that names it. An input with no cause must be accepted.
"""

import contextlib
from decimal import Decimal
from numbers import Real

import numpy as np
import pytest
from hypothesis import assume

import mixpyro


@contextlib.contextmanager
def refused_for(*causes):
    """An input with several faults may be refused for any of them, but for no other."""
    assert causes
    with pytest.raises(mixpyro.InputError, match="|".join(causes)):
        yield


def as_numbers(x):
    """A matrix of floats and no causes, or None and the causes."""
    if x is None or isinstance(x, str):
        return None, ["type NoneType" if x is None else "not the text"]
    if isinstance(x, dict):
        if len({len(column) for column in x.values()}) > 1:
            return None, ["lists of one length"]
        x = np.array(list(x.values()), dtype=object).T
    try:
        cells = np.asarray(x)
    except ValueError:
        return None, [r"Row \d+ has length", "do not form a table"]
    if cells.ndim not in (1, 2):
        return None, ["single value" if cells.ndim == 0 else "have shape"]
    if kind := {"c": "complex numbers", "M": "dates", "m": "durations"}.get(cells.dtype.kind):
        return None, [f"holds? {kind}"]
    cells = cells[:, None] if cells.ndim == 1 else cells
    if not all(cell is None or is_number(cell) for cell in cells.flat):
        return None, [r"holds the \w+ [\s\S]* in row \d+"]
    values = as_floats(cells)
    if (is_extreme := np.abs(values) > 1e60).any():
        return None, [rf"holds \S+ in row {row} " for row in np.nonzero(is_extreme)[0]]
    return values, []


def is_number(cell):
    return isinstance(cell, Real | Decimal | np.bool_)


def as_floats(cells):
    def as_float(cell):
        # A signalling NaN is the one number that has no float.
        if isinstance(cell, Decimal) and cell.is_snan():
            return np.inf
        return np.nan if cell is None else float(cell)

    return np.array([as_float(cell) for cell in cells.flat]).reshape(cells.shape)


def against_weights(weights, n):
    try:
        cells = np.asarray(weights)
    except ValueError:
        return ["sample_weight must hold numbers"]
    if cells.dtype.kind not in "biufO":
        return ["sample_weight must hold numbers"]
    causes = [] if cells.shape == (n,) else ["sample_weight has shape"]
    if not all(is_number(cell) for cell in cells.flat):
        return [*causes, "sample_weight must hold numbers", "sample_weight is nan"]
    values = as_floats(cells)
    if not ((values >= 0) & (values <= 1e15)).all():
        causes += [r"sample_weight is \S+ in row", "sample_weight must hold numbers"]
    return causes or ([] if values.any() else ["Every sample_weight is zero"])


def against_table(values, weights=None, k=1):
    """Skips an example that rounding error could put on either side of a rule."""
    if not values.size:
        return ["table is empty"]
    if weights is not None and (causes := against_weights(weights, len(values))):
        return [*causes, *["no values"] * int(np.isnan(values).all(axis=0).any())]
    counts = np.ones(len(values)) if weights is None else as_floats(np.asarray(weights))
    counts = counts * ~np.isnan(values).all(axis=1)
    rows = values[counts > 0]
    if np.isnan(rows).all(axis=0).any():
        return ["(has|have) no values"]
    if counts.sum() < 3:
        return [r"only \d rows? with values" if weights is None else "sample_weight adds up to"]
    distinct = np.unique(rows, axis=0)
    causes = [r"only \d+ distinct row"] if len(distinct) < k else []
    ranges = np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0)
    assume(((ranges == 0) | (ranges > 1e-12 * np.nanmax(np.abs(rows), axis=0))).all())
    if (ranges == 0).any():
        return [*causes, "(is|are) constant"]
    if (ranges < 1e-60).any():
        return [*causes, "by less than the limit"]
    complete = distinct[~np.isnan(distinct).any(axis=1)]
    assume(len(complete) <= values.shape[1] or is_clearly_thick(complete))
    return causes


def is_clearly_thick(rows):
    """Far from collinear, with or without the two farthest rows, which can make it look so."""
    distances = (np.abs(rows - np.median(rows, axis=0)) / np.ptp(rows, axis=0).clip(1e-300)).max(1)
    for dropped in range(min(3, len(rows) - rows.shape[1])):
        kept = rows[distances.argsort()[: len(rows) - dropped]]
        scaled = (kept - kept.mean(axis=0)) / np.ptp(kept, axis=0).clip(1e-300)
        singular = np.linalg.svd(scaled, compute_uv=False)
        if singular[-1] > 1e-6 * singular[0]:
            return True
    return False
