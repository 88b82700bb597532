"""The cells of some rows, looked up for compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.data.beside import errors_of
from mixpyro.data.box import Box
from mixpyro.data.intervals import Hidden
from mixpyro.numerics.arrays import padded_size

# So few rows cost next to nothing, and each other number of them would be compiled anew.
_FEWEST_HIDDEN = 64


class Cells(NamedTuple):
    """Only the rows that have hidden cells pay for them."""

    rounding: Any  # (n, d) the variances of the cells that are spread
    hidden: Hidden | None = None  # of the rows that have any
    rows: Any = None  # their positions, padded by repeating the last
    places: Any = None  # (n,) each row's position among those, or -1

    @classmethod
    def of(
        cls, recording: Any, x: Any, errors: Any, counts: Any = True, *, merges: bool = True
    ) -> Any:
        """Read (n, d) values by a ``Recording``. A row that never ``counts`` is taken for exact.

        Traced values cannot be searched for hidden cells, so all are treated as such if the
        recording or the errors can hide any. If it ``merges``, equal rows are integrated once.
        """
        n, d = x.shape
        is_traced = any(isinstance(one, jax.core.Tracer) for one in (x, errors))
        xp = jnp if is_traced else np
        rows = xp.asarray(x) if errors is None else xp.column_stack([x, errors, np.full(n, np.nan)])
        if recording.coding is not None:
            return CodedCells.of(recording, rows, counts)
        cells = recording.intervals(rows)
        if is_traced:
            hidden = cells.hidden(d, recording.ranks) if recording.can_hide(rows) else None
            return cls(cells.rounding, hidden, np.arange(n), np.arange(n))
        hidden_counts = cells.is_hidden.sum(axis=1) * counts
        if not len(at := np.flatnonzero(hidden_counts)):
            return cls(cells.rounding)
        places = np.where(hidden_counts > 0, np.cumsum(hidden_counts > 0) - 1, -1)
        if merges:
            keys = np.nan_to_num(rows[at], nan=np.inf, posinf=np.inf)
            _, firsts, places[at] = np.unique(keys, True, True, axis=0)
            at = at[firsts]
        at = np.pad(at, (0, padded_size(len(at), least=_FEWEST_HIDDEN) - len(at)), mode="edge")
        hidden = cells.of_rows(at).hidden(hidden_counts.max(), recording.ranks)
        return cls(cells.rounding, hidden, at, places)

    def of_rows(self, at: Any) -> "Cells":
        if self.hidden is None:
            return Cells(self.rounding[at])
        places, own = self.places[at], jnp.arange(len(at))
        hidden = self.hidden.of_rows(jnp.maximum(places, 0))
        return Cells(self.rounding[at], hidden, own, jnp.where(places < 0, -1, own))

    def log_densities(self, components: Any, x: Any) -> jax.Array:
        """Return the rows' log densities under built-in components, (K, n)."""
        if self.hidden is None:
            return components.rounded_log_prob(x, self.rounding)
        form = components._form
        x, rounding = jnp.where(jnp.isnan(x), 0.0, x), jnp.asarray(self.rounding)
        hidden = jax.tree.map(jnp.asarray, self.hidden)
        own = form.log_densities(x[self.rows].T, rounding[self.rows].T, hidden)
        return jnp.where(
            self.places < 0, components.rounded_log_prob(x, rounding), own[:, self.places]
        )

    def noise_log_densities(self, box: Box) -> jax.Array:
        if self.hidden is None:
            return jnp.full(len(self.rounding), box.log_density)
        return jnp.where(
            self.places < 0, box.log_density, box.log_densities(self.hidden)[self.places]
        )


class CodedCells(NamedTuple):
    """The cells of a coded table's normal block, and what else its rows' densities need."""

    normal: Any  # `Cells`, or None if there is no block
    values: Any  # (n, m) of the block
    log_jacobians: Any  # (n,)
    steps: Any  # (d,)

    @classmethod
    def of(cls, recording: Any, rows: Any, counts: Any) -> "CodedCells":
        block, m = recording.normal_rows(rows), len(recording.coding.normal)
        cells = Cells.of(recording.normal, block[:, :m], errors_of(block, m), counts) if m else None
        log_jacobians = recording.normal.log_jacobians(block)
        return cls(cells, block[:, :m], log_jacobians, recording.rounding.resolution)

    def of_rows(self, at: Any) -> "CodedCells":
        normal = self.normal and self.normal.of_rows(at)
        return CodedCells(normal, self.values[at], self.log_jacobians[at], self.steps)
