"""A fit's components, merged into groups."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.wording import counted, joined, printable
from mixpyro.results.hierarchy import Hierarchy, suggested_labels
from mixpyro.results.memberships import Memberships, rows_for
from mixpyro.results.record import Record


class Groups:
    """The groups that :meth:`Fit.groups` returns, in the order of their first components."""

    def __init__(self, record: Record, n: int | None) -> None:
        if n is not None and arguments.integer("n", n) > record.k:
            raise InputError(
                f"{counted(record.k, 'component')} cannot make {n} groups. Ask for at most "
                f"{record.k}, or fit a larger k."
            )
        self.record, self._hierarchy = record, Hierarchy.of(record)
        self._groups = self._hierarchy.cut(n or self._hierarchy.suggested)

    @property
    def n(self) -> int:
        """The number of groups, not counting any noise."""
        return len(self._groups)

    @property
    def components(self) -> list[list[int]]:
        """The components of each group."""
        return [list(group) for group in self._groups]

    @property
    def weights(self) -> np.ndarray:
        """The summed mixing weight of each group, (n,)."""
        return np.array([self.record.parameters["weights"][own].sum() for own in self.components])

    @cached_property
    def labels(self) -> np.ndarray:
        """The most probable group of each fitted row, or -1 for noise."""
        if self.n == self._hierarchy.suggested:
            return suggested_labels(self.record).astype(int)
        return self.predict(self.record.table.labelled)

    @property
    def plausible(self) -> range:
        """The numbers of groups that the hierarchy allows. If it is just one, that one is clear."""
        return self._hierarchy.plausible

    @property
    def hierarchy(self) -> pd.DataFrame:
        """A row for each merge, with the groups that it leaves, its two sides and their overlap."""
        merges = self._hierarchy.merges
        index = pd.RangeIndex(len(merges), 0, -1, name="groups")
        return pd.DataFrame(merges, index, ["first", "second", "overlap"])

    def predict(self, x: Any) -> np.ndarray:
        """Return the most probable group of each row of ``x``, or -1 for noise."""
        return self._mapped(Memberships.group_labels, x)

    def predict_proba(self, x: Any) -> np.ndarray:
        """Return each row's probability of each group, with one more column for any noise."""
        return self._mapped(Memberships.group_probabilities, x)

    def plot(self) -> Any:
        """Return a matplotlib figure of the tree, beside the overlap at each number of groups."""
        from mixpyro.results.plots.tree import groups

        return groups(self.record, n=self.n)

    def __repr__(self) -> str:
        names = [printable(name) for name in self.record.names]
        lines = [
            f"  group {at}: component{'s' * (len(own) > 1)} {joined([names[c] for c in own])} "
            f"(weight {weight:.3f})"
            for at, (own, weight) in enumerate(zip(self._groups, self.weights, strict=True))
        ]
        lead = "" if self.n == self._hierarchy.suggested else "Suggested instead: "
        return "\n".join([counted(self.n, "group"), *lines, lead + self._hierarchy.in_words(names)])

    def _mapped(self, function: Any, x: Any) -> np.ndarray:
        of_rows = partial(function, Memberships.of(self.record), self.components)
        return rows_for(self.record, x).map_rows(of_rows)
