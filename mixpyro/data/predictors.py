"""The terms that covariates give to the log odds of membership."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.coding import TURNS, Coding, Column

INTERCEPT = "intercept"


class Predictors(NamedTuple):
    """A number is one term, and a direction two. So is each category but the first."""

    columns: tuple[str, ...]
    named: bool
    coding: Coding | None
    # Of each term. The prior and the arithmetic take the terms less the one and over the other.
    centre: Any = None
    scale: Any = None

    @classmethod
    def of(cls, saved: Any) -> "Predictors | None":
        return saved and cls(*saved)._replace(coding=Coding.of(saved[2]))

    @property
    def terms(self) -> list[str]:
        return [
            f"{name}{part}"
            for name, column in zip(self.columns, self._kinds, strict=True)
            for part in _parts(column)
        ]

    @property
    def is_indicator(self) -> np.ndarray:
        return np.array([bool(column.levels) for column in self._kinds for _ in _parts(column)])

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Return the terms of coded rows, (n, terms)."""
        found = []
        for column, x in zip(self._kinds, values.T[:, :, None], strict=True):
            if column.kind in TURNS:
                found.append(column.on_circle(x))
            else:
                found.append(x == column.codes[1:] if column.levels else x)
        return np.hstack(found, dtype=float)

    def standardised(self, terms: Any) -> Any:
        return (terms - self.centre) / self.scale

    @property
    def _kinds(self) -> tuple[Column, ...]:
        return (Column(),) * len(self.columns) if self.coding is None else self.coding.columns


def _parts(column: Column) -> list[str]:
    if column.kind in TURNS:
        return ["=cos", "=sin"]
    if not column.levels or column.is_boolean:
        return [""]
    return [f"={level}" for level in column.levels[1:]]
