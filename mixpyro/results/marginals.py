"""The distribution of one column, with the others integrated out.

It is a mixture of normal, Student and uniform terms. That is exact for Gaussian components, and
for heavy tails in one column. Across several heavy-tailed axes, or a tilted box of noise, the
remaining integral is taken over fixed quasi-random points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.data.wording import listed
from mixpyro.models.base import Parameters
from mixpyro.models.noise import noise_box
from mixpyro.results import mixture
from mixpyro.results.record import Record

_POINTS = 2**15


class _Terms(NamedTuple):
    """Weighted distributions of one SciPy family."""

    weights: np.ndarray
    law: Any
    arguments: tuple[np.ndarray, ...]  # any shape parameter, then location and scale


class Marginal:
    def __init__(self, table: Table, parameters: Parameters, column: int) -> None:
        self._parts = [_component_terms(parameters, column)]
        if "noise_weight" in parameters:
            self._parts.append(_noise_terms(table, parameters["noise_weight"], column))

    def density(self, values: np.ndarray) -> np.ndarray:
        return self._total("pdf", values)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self._total("cdf", values), 1.0)

    def quantile(self, probability: float) -> float:
        # A mixture's quantile lies among those of its terms.
        ends = np.concatenate([law.ppf(probability, *given) for _, law, given in self._parts])
        if probability in (0.0, 1.0):
            return ends.max() if probability else ends.min()

        def excess(value: float) -> float:
            if probability <= 0.5:
                return self._total("cdf", np.array(value))[()] - probability
            return 1 - probability - self._total("sf", np.array(value))[()]

        low, high = ends.min(), ends.max()
        if excess(low) >= 0 or excess(high) <= 0:
            return min(low, high, key=lambda end: abs(excess(end)))
        narrowest = min(given[-1].min() for *_, given in self._parts)
        return optimize.brentq(excess, low, high, xtol=1e-13 * narrowest, maxiter=1000)

    def _total(self, method: str, values: np.ndarray) -> np.ndarray:
        def of_chunk(chunk: np.ndarray) -> Any:
            return sum(
                getattr(law, method)(chunk[:, None], *given) @ weights
                for weights, law, given in self._parts
            )

        terms = sum(len(part.weights) for part in self._parts)
        with np.errstate(over="ignore"):
            return mixture.in_chunks(of_chunk, values.ravel(), terms).reshape(values.shape)


def density(record: Record, values: Any, column: int | str) -> np.ndarray:
    return _predictive(record, column).density(_numbers("values", values))[()]


def cdf(record: Record, values: Any, column: int | str) -> np.ndarray:
    return _predictive(record, column).cdf(_numbers("values", values))[()]


def quantile(record: Record, probabilities: Any, column: int | str) -> np.ndarray:
    levels = _numbers("probabilities", probabilities)
    if ((levels < 0) | (levels > 1)).any():
        raise InputError("probabilities must lie between 0 and 1. For 95%, pass 0.95.")
    solve: Callable = np.vectorize(_predictive(record, column).quantile, otypes=[float])
    return solve(levels)[()]


def column_position(table: Table, column: Any) -> int:
    if arguments.is_integer(column) and 0 <= column < table.d:
        return int(column)
    if isinstance(column, str) and column in table.columns:
        return table.columns.index(column)
    raise InputError(
        f"There is no column {column!r}. Give a position from 0 to {table.d - 1}, or one of "
        f"{listed(table.columns)}."
    )


def _predictive(record: Record, column: int | str) -> Marginal:
    position = column_position(record.table, column)
    return Marginal(record.table, mixture.predictive_mixture(record), position)


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers.") from None
    if np.isnan(array).any():
        raise InputError(f"{name} must not hold a missing value.")
    return array


def _component_terms(parameters: Parameters, column: int) -> _Terms:
    weights, locations = parameters["weights"], parameters["means"][:, column]
    if "tail_weights" not in parameters:
        scales = np.sqrt(parameters["covariances"][:, column, column])
        return _Terms(weights, stats.norm, (locations, scales))
    tails = parameters["tail_weights"]
    loadings = np.abs(parameters["axes"][:, column] * parameters["scales"])
    count, d = tails.shape
    if d == 1:
        return _Terms(weights, stats.t, (2 * tails[:, 0], locations, loadings[:, 0]))
    # Given the latent gamma weights of its axes, a component is normal. Each takes its own run
    # of points, so that the many components of a sampler's draws need few each.
    each = 2 ** int(np.log2(max(4 * _POINTS // max(count, 4), 1)))
    levels = _quasi_random(count * each, d).reshape(count, each, d)
    latent = special.gammaincinv(tails[:, None], levels) / tails[:, None]
    scales = np.sqrt((loadings[:, None] ** 2 / np.maximum(latent, 1e-100)).sum(axis=-1))
    return _Terms(weights.repeat(each) / each, stats.norm, (locations.repeat(each), scales.ravel()))


def _noise_terms(table: Table, weight: float, column: int) -> _Terms:
    """A sum of uniform variables, exact in the widest of them."""
    box = noise_box(table)
    edges = box.axes[column] * (box.high - box.low)
    *others, widest = np.sort(np.abs(edges[edges != 0]))
    lows = np.array([box.axes[column] @ box.low + edges[edges < 0].sum()])
    if others:
        lows = lows + _quasi_random(_POINTS // 8, len(others)) @ others
    return _Terms(np.full(len(lows), weight / len(lows)), stats.uniform, (lows, np.array(widest)))


def _quasi_random(count: int, d: int) -> np.ndarray:
    return stats.qmc.Sobol(d, seed=0).random_base2((count - 1).bit_length())[:count]
