"""Latent classes as they show in recorded rows, in NumPy."""

from typing import Any

import numpy as np

from mixpyro.models.latent_class import parts, von_mises
from mixpyro.models.latent_class.items import Values
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters


class ObservedClasses(Observed):
    def log_densities(self, parameters: Parameters, rows: np.ndarray) -> np.ndarray:
        family: Any = self.family
        items, recording, x = family.items, self.recording, self._values(rows)
        features = items.features(x, recording.rounding.resolution)
        found = features @ items.natural(Values.of(parameters)).mT + items.base(features)[:, None]
        if family.normal is None:
            return found
        block, at = recording.normal_rows(rows), items.coding.normal
        of_rows = recording.normal.log_jacobians(block)
        is_outside = (x[:, at] <= 0) & items.coding.is_log & ~recording.at_limits(x)[0][:, at]
        of_rows[is_outside.any(axis=1)] = -np.inf
        own = self._normal.log_densities(parts.normal_part(parameters), block)
        return found + own + of_rows[:, None]

    def expected_cells(self, parameters: Parameters, rows: np.ndarray, shares: Any) -> np.ndarray:
        """Return each cell's mean or mean direction, and of categories the most probable."""
        family: Any = self.family
        items, found = family.items, shares @ parameters["means"]
        probabilities, _, directions, kappas = Values.of(parameters)
        levels = np.where(items.owners > 0, (shares @ probabilities)[..., None], -1.0)
        found[:, items.categorical] = items.codes[levels.argmax(axis=1)] if levels.size else 0.0
        if len(items.angles):
            pulls = shares @ (von_mises.mean_cosine(kappas) * np.exp(1j * directions))
            found[:, items.angles] = items.wrapped(np.angle(pulls)) / items.radians
        if family.normal is not None:
            own, block = parts.normal_part(parameters), self.recording.normal_rows(rows)
            means, is_log = self._normal.conditional_means(own, block), items.coding.is_log
            if is_log.any():
                logs = means + _missing_variances(own["covariances"], block) / 2
                means = np.where(is_log, np.exp(logs * is_log), means)
            found[:, items.coding.normal] = np.einsum("nk,knd->nd", shares, means)
        return found

    @property
    def _normal(self) -> Observed:
        return Observed(self.family.normal, self.recording.normal)  # type: ignore[attr-defined]


def _missing_variances(covariances: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return the variance of each missing cell given the others of its row, (K, n, columns)."""
    m, precisions = covariances.shape[-1], np.linalg.inv(covariances)
    patterns, which = np.unique(np.isnan(block[:, :m]), axis=0, return_inverse=True)
    among = np.where(patterns[:, None] & patterns[..., None], precisions[:, None], np.eye(m))
    return (np.linalg.inv(among).diagonal(0, -2, -1) * patterns)[:, which.ravel()]
