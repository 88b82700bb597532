"""A family's components as they show in recorded rows, whose cells may be intervals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.box import Box
from mixpyro.data.intervals import Hidden
from mixpyro.data.labelling import Labelling
from mixpyro.data.recording import Recording
from mixpyro.data.table import Table
from mixpyro.models.family import Family
from mixpyro.models.intervals.form import Form
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import empty_rows

_CHUNK_CELLS = 2**19


class Observed(NamedTuple):
    """Functions of rows as ``Table.labelled`` holds them, in NumPy."""

    family: Family
    recording: Recording
    noise_margins: Any = None  # (d,) the noise's log density in each column, which open cells need
    labelling: Labelling = Labelling()

    @classmethod
    def of(
        cls, family: Family, recording: Recording, table: Table, noise: Box | None
    ) -> "Observed":
        margins = None
        if noise is not None:
            margins = -np.log(table.profile.high - table.profile.low + noise.is_whole)
        return (family.observed_as or cls)(family, recording, margins, table.labelling)

    def log_densities(self, parameters: Parameters, rows: np.ndarray) -> np.ndarray:
        """Return each row's log density under each component, (..., n, K).

        It is that of the exact cells, times the probability of the intervals over their widths.
        """
        if len(empty := empty_rows(x := self._values(rows))):
            found = self.log_densities(parameters, np.delete(rows, empty, axis=0))
            return np.insert(found, empty - np.arange(len(empty)), 0.0, axis=-2)
        if not self.family.takes_intervals and np.isnan(x).any():
            return Family.log_densities(self.family, parameters, x)  # a user's own knows no NaN
        is_hidden = self._needs_form(rows)
        if not is_hidden.any():
            return self.family.log_densities(parameters, x)
        batch, form = parameters["means"].shape[:-1], Form.of(parameters)
        found = np.empty((*batch, len(x)))
        if not is_hidden.all():
            found[..., ~is_hidden] = self.family.log_densities(parameters, x[~is_hidden]).mT
        for at, own, hidden in self._groups(form, rows, is_hidden):
            found[..., at] = form.log_densities(own, np.zeros_like(own), hidden).reshape(*batch, -1)
        return found.mT

    def conditional_means(self, parameters: Parameters, rows: np.ndarray) -> np.ndarray:
        """Put the hidden cells of each row at their mean under each component, (K, n, d)."""
        x = self._values(rows)
        if not self.family.takes_intervals:  # whose columns are then independent
            return np.where(np.isnan(x), parameters["means"][:, None], x)
        form = Form.of(parameters)
        filled = np.repeat(x[None], len(form.means), axis=0)
        for at, own, hidden in self._groups(form, rows, np.isnan(x).any(axis=1)):
            filled[:, at, hidden.columns] = form.expected(own, hidden).values.swapaxes(0, 1)
        return filled

    def latent_weights(self, parameters: Parameters, rows: np.ndarray) -> np.ndarray:
        """Return each row's expected latent weights under each component, (n, K, ...)."""
        x = self._values(rows)
        found: Any = self.family.latent_weights(parameters, np.nan_to_num(x))
        is_hidden = self._needs_form(rows) | np.isnan(x).any(axis=1)
        if self.family.takes_intervals and is_hidden.any():
            form = Form.of(parameters)
            for at, own, hidden in self._groups(form, rows, is_hidden):
                found[at] = form.expected(own, hidden).weights.T.reshape(found[at].shape)
        return found

    def hidden(self, rows: np.ndarray) -> Hidden:
        """Return all cells of the rows as intervals."""
        return self.recording.intervals(rows).hidden(
            len(self.recording.ranks), self.recording.ranks
        )

    def _values(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : len(self.recording.ranks)]

    def _needs_form(self, rows: np.ndarray) -> np.ndarray:
        """Mark the rows whose density the family cannot give by itself."""
        is_hidden = is_missing = np.isnan(self._values(rows))
        if self.recording.can_hide(rows):
            is_hidden = self.recording.intervals(rows).is_hidden
        return (is_hidden & ~is_missing if self.family.integrates_missing else is_hidden).any(
            axis=1
        )

    def _groups(
        self, form: Form, rows: np.ndarray, is_wanted: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Hidden]]:
        """Yield a few rows with equally many hidden cells: places, values (d, n) and cells."""
        places = np.flatnonzero(is_wanted)
        cells = self.recording.intervals(rows[places])
        counts = cells.is_hidden.sum(axis=1)
        for count in np.unique(counts).tolist():
            alike, step = np.flatnonzero(counts == count), max(_CHUNK_CELLS // form.cost(count), 1)
            for own in np.split(alike, range(step, len(alike), step)):
                hidden = cells.of_rows(own).hidden(count, self.recording.ranks)
                yield places[own], self._values(rows[places[own]]).T, hidden
