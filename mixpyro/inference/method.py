"""What every backend offers to :func:`mixpyro.fit`."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from mixpyro.data.table import Table
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.results.record import Record


class Method(ABC):
    """The base class of the methods' settings, for annotations and ``isinstance``."""

    _name: ClassVar[str]
    _takes_missing: ClassVar[bool] = False
    _takes_weights: ClassVar[bool] = True
    _takes_distributed: ClassVar[bool] = False

    @abstractmethod
    def _refusal(self, model: Model, table: Table) -> str | None:
        """Why this backend cannot fit the model, as a clause, or None if it can."""

    @abstractmethod
    def _fit(self, model: Model, table: Table, run: Run) -> Record:
        """Fit, with float64 enabled and the table checked. Warnings go into the record."""

    def _settings(self) -> dict[str, Any]:
        """The arguments as JSON values. Of an array or a function only the kind is kept."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {field.name: getattr(self, field.name) for field in fields}
        return {
            name: value
            if value is None or isinstance(value, str | int | float | tuple)
            else f"<{type(value).__name__}>"
            for name, value in values.items()
        }
