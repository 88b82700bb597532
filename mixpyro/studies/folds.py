"""The folds of a cross-validation, in which a weight counts as that many separate rows."""

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.limits import check_memory
from mixpyro.data.table import Table
from mixpyro.data.wording import counted


class Folds:
    """The part of each row's weight that each fold holds out.

    Holding a weighted row out whole would take an entire bin from binned data, and no candidate
    could predict it.
    """

    def __init__(self, table: Table, count: int, rng: np.random.Generator) -> None:
        weights = np.ones(table.n) if table.sample_weight is None else table.sample_weight
        rows = rng.permutation(np.flatnonzero(weights))
        if count > len(rows):
            raise InputError(
                f"folds={count} is more than the {counted(len(rows), 'row')}. Ask for fewer."
            )
        check_memory(16 * table.n * count, f"Keeping {count:,} folds", "Ask for fewer.")
        # First copies are dealt in turn, so that no fold is empty. Repeats fall at random.
        repeats = np.maximum(np.ceil(weights) - 1, 0)
        self._shares = rng.multinomial(repeats.astype(np.int64), [1 / count] * count).astype(float)
        self._shares[rows, np.arange(len(rows)) % count] += (weights - repeats)[rows]

    def fold(self, table: Table, part: int) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return the rows to fit, their weights, and the rows held out."""
        remaining = np.delete(self._shares, part, axis=1).sum(axis=1)
        weights = None if table.sample_weight is None else remaining[remaining > 0]
        return table.values[remaining > 0], weights, table.values[self._shares[:, part] > 0]

    def held_out_weights(self) -> np.ndarray:
        """Return the weights of the held-out rows, fold after fold."""
        return self._shares.T[self._shares.T > 0]
