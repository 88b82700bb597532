"""What backends that choose among values of K say about their choice."""

import numpy as np

from mixpyro._errors import SelectionWarning
from mixpyro.data.table import Table

# A component that holds less than this share of one row has vanished.
_VANISHED = 0.01


def has_vanished(weights: np.ndarray, table: Table) -> np.ndarray:
    """Whether any of the weights along the last axis has."""
    return (weights * max(table.total, len(table.sketch.values)) < _VANISHED).any(axis=-1)


def vanished_warning(k: int) -> SelectionWarning:
    return SelectionWarning(
        f"A component vanished, so the data support fewer than {k}. Allow a smaller k."
    )


def largest_k_warning(k: int) -> SelectionWarning:
    return SelectionWarning(f"The chosen K = {k} is the largest tried. Allow a larger k.")
