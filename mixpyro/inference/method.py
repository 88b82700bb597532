"""The interface that every backend offers to :func:`mixpyro.fit`."""

import dataclasses
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

from mixpyro.data.table import Table
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.numerics.context import float64, one_blas_thread
from mixpyro.results.record import Record


class Method(ABC):
    """The base class of the methods' settings, for annotations and ``isinstance``."""

    name: ClassVar[str]
    is_compiled: ClassVar[bool] = True  # whether it needs JAX
    takes_labels: ClassVar[bool] = True
    takes_covariates: ClassVar[bool] = True
    takes_distributed: ClassVar[bool] = False

    @property
    def chooses_k(self) -> bool:
        """Whether it searches afresh, so that nothing of the user's ties it to one model and K."""
        return isinstance(getattr(self, "init", None), str | None)

    @abstractmethod
    def refusal(self, model: Model, table: Table) -> str | None:
        """Return a clause that says why this backend cannot fit the model, or None if it can."""

    @abstractmethod
    def fit(self, model: Model, table: Table, run: Run) -> Record:
        """Fit the model, and return a record that includes any warnings.

        The caller has checked the table, and entered ``context``.
        """

    def helped_by(self, record: Record) -> Self:
        """Return the same settings, with whatever a fit to the same rows can spare them."""
        return self

    def context(self) -> AbstractContextManager[Any]:
        return float64() if self.is_compiled else one_blas_thread

    def _settings(self) -> dict[str, Any]:
        """Return the arguments as JSON values, keeping only the type of an array or a function."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {field.name: getattr(self, field.name) for field in fields}
        return {
            name: value
            if value is None or isinstance(value, str | int | float | tuple)
            else f"<{type(value).__name__}>"
            for name, value in values.items()
        }
