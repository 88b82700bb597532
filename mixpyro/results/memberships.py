"""Which component each row belongs to, averaged over the draws where a fit has them."""

from typing import NamedTuple

import numpy as np

from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters
from mixpyro.results import mixture
from mixpyro.results.record import Record

# Each new row meets every one of these, which leave a Monte Carlo error of 0.016 at worst.
_MOST_DRAWS = 1000


def kept_draws(relabelled: Parameters) -> Parameters:
    """Return the draws that a record keeps for its memberships."""
    return relabelled and mixture.evenly_spaced(mixture.flattened(relabelled), _MOST_DRAWS)


class Memberships(NamedTuple):
    """Functions of rows that hold no table, so that they can travel to a Dask worker."""

    family: Family
    mixtures: Parameters  # one, or several along a leading axis

    @classmethod
    def of(cls, record: Record) -> "Memberships":
        mixtures = record.membership_draws or record.parameters
        return cls(record.family, mixture.for_new_rows(record.table, mixtures))

    @property
    def cost(self) -> int:
        """The cells that each row takes."""
        return self.mixtures["means"].size

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return mixture.probabilities(self.family, self.mixtures, x)

    def labels(self, x: np.ndarray) -> np.ndarray:
        return mixture.labels(self.family, self.mixtures, x)

    def uncertainty(self, x: np.ndarray) -> np.ndarray:
        return mixture.uncertainty(self.family, self.mixtures, x)

    def latent_weights(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        """Return each row's latent weights under ``parameters``, in the component of its label."""

        def of_chunk(rows: np.ndarray) -> np.ndarray:
            weights: np.ndarray = self.family.latent_weights(parameters, rows)  # type: ignore[assignment]
            return weights[np.arange(len(rows)), self.labels(rows)]

        return mixture.in_chunks(of_chunk, x, self.cost)
