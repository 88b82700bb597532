"""Which component each row belongs to, averaged over the draws where a fit has them."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.censoring import within_limits
from mixpyro.data.checks import refuse_errors
from mixpyro.data.coercion import column_names, frame_or_array, library_of
from mixpyro.data.intake import is_one_row, new_rows
from mixpyro.data.table import Table
from mixpyro.data.wording import listed
from mixpyro.models import predictive
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.results.record import Record, finding

# Each new row meets every one of these, which leave a Monte Carlo error of 0.016 at worst.
_MOST_DRAWS = 1000
LABEL = np.int16  # holds any number of components, and keeps a file small


def kept_draws(relabelled: Parameters) -> Parameters:
    """Return the draws that a record keeps for its memberships."""
    return relabelled and predictive.evenly_spaced(predictive.flattened(relabelled), _MOST_DRAWS)


def rows_for(record: Record, x: Any, errors: Any = None, covariates: Any = None) -> Table:
    """Return rows to predict, checked against the fit. Covariates may be among their columns."""
    if errors is not None:
        refuse_errors(record.model)
    missing, predictors = record.model.takes_missing(record.parameters), record.table.predictors
    if predictors and covariates is None and not isinstance(x, Table):
        x = x.to_frame().T if is_one_row(x, record.table) else x
        x = x if library_of(x).startswith("dask") else frame_or_array(x)
        if not {*predictors.columns} <= {*(column_names(x) or ())}:
            raise InputError(
                f"This fit has the covariates {listed(predictors.columns)}. Give them as columns "
                "of the rows, or as covariates=."
            )
        covariates = [*predictors.columns]
    rows = new_rows(x, record.table, missing=missing, errors=errors, covariates=covariates)
    is_from_file = rows is not x and rows.reading is not None
    return (within_limits(rows, record.recording.limits) if is_from_file else rows).labelled


class Memberships(NamedTuple):
    """Functions of rows that hold no table, so that they can travel to a Dask worker."""

    observed: Observed
    mixtures: Parameters  # one, or several along a leading axis

    @classmethod
    def of(cls, record: Record) -> "Memberships":
        mixtures = record.membership_draws or record.parameters
        return cls(record.observed, mixtures)

    @property
    def cost(self) -> int:
        """The cells that each row takes."""
        return self.mixtures["means"].size

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return predictive.probabilities(self.observed, self.mixtures, x)

    def labels(self, x: np.ndarray) -> np.ndarray:
        return predictive.labels(self.observed, self.mixtures, x)

    def uncertainty(self, x: np.ndarray) -> np.ndarray:
        return predictive.uncertainty(self.observed, self.mixtures, x)

    def group_probabilities(self, groups: list[list[int]], x: np.ndarray) -> np.ndarray:
        shares, k = self.probabilities(x), self.mixtures["weights"].shape[-1]
        return np.column_stack([*(shares[:, own].sum(axis=1) for own in groups), shares[:, k:]])

    def group_labels(self, groups: list[list[int]], x: np.ndarray) -> np.ndarray:
        def of_chunk(rows: np.ndarray) -> np.ndarray:
            return predictive.most_probable(self.group_probabilities(groups, rows), len(groups))

        return predictive.in_chunks(of_chunk, x, self.cost)

    def latent_weights(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        """Return each row's latent weights under ``parameters``, in the component of its label."""

        def of_chunk(rows: np.ndarray) -> np.ndarray:
            weights = self.observed.latent_weights(parameters, rows)
            return weights[np.arange(len(rows)), self.labels(rows)]

        return predictive.in_chunks(of_chunk, x, self.cost)


@finding("labels")
def own_labels(record: Record) -> np.ndarray:
    """Return the most probable component of each fitted row."""
    return record.table.labelled.map_rows(Memberships.of(record).labels).astype(LABEL)
