"""A check for collinear columns that outliers and distant clusters cannot mislead."""

import numpy as np

_FIRST_LOOK_ROWS = 500
_CLEARLY_THICK = 1e-3
_INVOLVED = 1e-3


def weakest_direction(values: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the rows' thickness in their thinnest direction, 0 to 1, and a mask of its columns.

    A correlation matrix cannot tell collinear columns from two clusters far apart. So each row is
    taken as a direction from a central row, where its distance no longer counts.
    """
    complete = values[~np.isnan(values).any(axis=1)]
    step = len(complete) // max(_FIRST_LOOK_ROWS, 4 * values.shape[1])
    if step > 1 and (found := _weakest(complete[::step]))[0] > _CLEARLY_THICK:
        return found
    return _weakest(complete)


def _weakest(rows: np.ndarray) -> tuple[float, np.ndarray]:
    involved = np.zeros(rows.shape[1], dtype=bool)
    varies = (rows != rows[:1]).any(axis=0)
    if varies.sum() < 2 or len(rows) <= rows.shape[1]:
        return 1.0, involved
    rows = rows[:, varies]
    gaps = np.abs(rows - np.quantile(rows, 0.5, axis=0, method="lower"))
    units = np.array([np.quantile(gap[gap > 0], 0.25) for gap in gaps.T])
    units = np.maximum(units, 1e-100 * gaps.max(axis=0))
    directions = (rows - rows[(gaps / units).sum(axis=1).argmin()]) / units
    lengths = np.abs(directions).max(axis=1, keepdims=True)
    # The direction to a very close row is mostly rounding error, so it is not scaled up.
    directions /= np.maximum(lengths, 1.0)
    norms = np.linalg.norm(directions, axis=0)
    _, singular, axes = np.linalg.svd(directions / np.maximum(norms, 1e-300), full_matrices=False)
    involved[varies] = np.abs(axes[-1]) > _INVOLVED * np.abs(axes[-1]).max()
    return float(singular[-1] / singular[0]), involved
