"""The E-step of components whose log density is quadratic, with missing cells integrated out."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.frequencies import Frequencies
from mixpyro.data.observations import Block
from mixpyro.models.data import Data
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.matrices import diagonal, inverted, times

# Expanding a square loses 1e-16 of the row's squared distance from the table's centre. It is done
# only if every row lies within this many cluster widths of that centre.
_FARTHEST_EXPANDED = 3e2
# With more columns, the products of their pairs outgrow the processor's cache.
_MOST_EXPANDED = 64
# A narrow component can be about as wide as the least interval that holds this share of the rows.
_NARROW_SHARE, _NARROW_ROWS, _WIDTHS_PER_INTERVAL = 0.01, 10, 10.0
_SMALLEST_COUNT = 1e-200


class Quadratics(NamedTuple):
    """log rho = constants - (x - means)' precisions (x - means) / 2.

    With ``coefficients`` a row is expanded into features (1, x, xx'), so that the densities are one
    matrix product and the sums another. Without them each mean is subtracted first, which is slower
    but exact for a tight cluster far away.
    """

    constants: np.ndarray
    means: np.ndarray  # (components, d), less the table's centre
    precisions: np.ndarray  # (components, d, d), or only their diagonals
    coefficients: np.ndarray | None

    @classmethod
    def of(cls, constants: Any, means: Any, precisions: Any, expands: bool) -> "Quadratics":
        if not expands:
            return cls(constants, means, precisions, None)
        linear, d = times(precisions, means), means.shape[1]
        squares = _packed(precisions)
        coefficients = np.concatenate([constants[:, None], linear, -squares], axis=1)
        coefficients[:, 0] -= np.vecdot(linear, means) / 2
        coefficients[:, d + 1 : 2 * d + 1] /= 2
        return cls(constants, means, precisions, coefficients)

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        if self.coefficients is not None and block.patterns is None:
            features = block.derived(_all_features if self.precisions.ndim == 3 else _own_squares)
            return self.coefficients @ features, features
        gaps, is_diagonal = block.x - self.means[:, :, None], self.precisions.ndim == 2
        if block.patterns is not None:
            gaps[:, block.missing, np.arange(len(block))[:, None]] = 0.0
        mapped = self.precisions[:, :, None] * gaps if is_diagonal else self.precisions @ gaps
        deviances, spreads = np.einsum("cjn,cjn->cn", gaps, mapped), None
        if block.rounding is not None:
            deviances += (
                self.precisions if is_diagonal else diagonal(self.precisions)
            ) @ block.rounding
        if block.patterns is not None:
            spreads = self._integrate_missing(block, gaps, mapped, deviances)
        return self.constants[:, None] - deviances / 2, (gaps, spreads)

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        """Sum the features: of x if the rows are expanded, and otherwise of x - means."""
        if isinstance(work, np.ndarray):
            return resp @ work.T
        (gaps, spreads), d = work, len(block.x)
        gaps = gaps if self.coefficients is None else gaps + self.means[:, :, None]
        weighted = gaps * resp[:, None]
        squares = np.vecdot(weighted, gaps) if self.precisions.ndim == 2 else weighted @ gaps.mT
        squares = _packed(squares)
        if block.rounding is not None:
            squares[:, :d] += block.rounding_sums(resp)
        if spreads is not None:
            squares += _hidden_squares(block, resp, spreads, squares.shape[1])
        return np.concatenate([resp.sum(1, keepdims=True), weighted.sum(axis=2), squares], axis=1)

    def statistics(self, sums: np.ndarray) -> SufficientStatistics:
        """Return the statistics, whose scatters have the shape of the precisions."""
        d = self.means.shape[1]
        counts, first, squares = sums[:, 0], sums[:, 1 : d + 1], sums[:, d + 1 :]
        shifts = first / np.maximum(counts, _SMALLEST_COUNT)[:, None]
        if self.precisions.ndim == 2:
            scatters = squares - first * shifts
        else:
            scatters = unpacked(squares, d) - outer(shifts * np.sqrt(counts)[:, None])
        means = shifts if self.coefficients is not None else self.means + shifts
        return SufficientStatistics(counts, means, scatters)

    def _integrate_missing(
        self, block: Block, gaps: np.ndarray, mapped: np.ndarray, deviances: np.ndarray
    ) -> np.ndarray:
        """Fill the gaps of the missing cells M with their conditional means, in place.

        Given the observed cells they have the covariance V = inv(P[M, M]) and the mean -V b, where
        b = (P gaps)[M]. The deviance loses b' V b. The result is V for each pattern.
        """
        patterns: Any = block.patterns
        cells, count = (
            (slice(None), block.missing, np.arange(len(block))[:, None]),
            patterns.shape[1],
        )
        if self.precisions.ndim == 2:
            among = self.precisions[:, patterns]
            spreads, log_determinants = 1 / among, np.log(among).sum(axis=-1)
        else:
            among = self.precisions[:, patterns[:, :, None], patterns[:, None]]
            flat = inverted(among.reshape(-1, *among.shape[2 + (count == 1) :]))
            spreads, log_determinants = (
                flat[0].reshape(among.shape),
                flat[1].reshape(among.shape[:2]),
            )
            pulls = mapped[cells]
            shifts = np.vecdot(spreads[:, block.pattern_of], pulls[:, :, None])
            gaps[cells] = -shifts
            deviances -= np.vecdot(pulls, shifts)
        deviances += log_determinants[:, block.pattern_of] - count * np.log(2 * np.pi)
        return spreads


def _hidden_squares(block: Block, resp: np.ndarray, spreads: np.ndarray, size: int) -> np.ndarray:
    """Sum the conditional covariances of the missing cells, packed as the features are."""
    places: Any = block.patterns
    components = np.arange(len(resp))[:, None]
    cells = np.add(block.pattern_of, len(places) * components)  # type: ignore[arg-type]
    mass = np.bincount(cells.ravel(), resp.ravel()).reshape(len(resp), -1, 1)
    if spreads.ndim == 4:
        first, second = _pairs(places.shape[1])
        places = _places(len(block.x))[places[:, first], places[:, second]]
        spreads = spreads[:, :, first, second]
    cells = places.ravel() + size * components
    return np.bincount(cells.ravel(), (spreads * mass).ravel(), len(resp) * size).reshape(-1, size)


def features_of(x: np.ndarray) -> np.ndarray:
    """Return 1, x, its squares and the products of its pairs, for rows along the last axis."""
    d = x.shape[-2]
    features = np.empty((*x.shape[:-2], (d + 1) * (d + 2) // 2, x.shape[-1]))
    features[..., 0, :], features[..., 1 : d + 1, :], at = 1.0, x, d + 1
    for lag in range(d):
        np.multiply(x[..., : d - lag, :], x[..., lag:, :], out=features[..., at : at + d - lag, :])
        at += d - lag
    return features


def _all_features(block: Block) -> np.ndarray:
    features, d = features_of(block.x), len(block.x)
    if block.rounding is not None:
        features[d + 1 : 2 * d + 1] += block.rounding
    return features


def _own_squares(block: Block) -> np.ndarray:
    squares = block.x**2 if block.rounding is None else block.x**2 + block.rounding
    return np.concatenate([np.ones((1, len(block))), block.x, squares])


@cache
def _pairs(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two columns of each quadratic feature, one diagonal after another."""
    first = np.concatenate([np.arange(d - lag) for lag in range(d)])
    return first, first + np.repeat(np.arange(d), np.arange(d, 0, -1))


@cache
def _places(d: int) -> np.ndarray:
    (first, second), places = _pairs(d), np.empty((d, d), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _packed(matrices: np.ndarray) -> np.ndarray:
    if matrices.ndim == 2:
        return matrices
    first, second = _pairs(d := matrices.shape[-1])
    return matrices.reshape(len(matrices), -1).take(first * d + second, axis=1)


def unpacked(squares: np.ndarray, d: int) -> np.ndarray:
    """Return symmetric matrices from the sums of quadratic features along the last axis."""
    return squares.take(_places(d), axis=-1)


def can_expand(data: Data, *, is_diagonal: bool = False) -> bool:
    """Return whether expanding the rows into features is both accurate and the faster way."""
    return (is_diagonal or data.d <= _MOST_EXPANDED) and not data.derived(_has_far_rows)


def _has_far_rows(data: Data) -> bool:
    reach = np.maximum(data.high - data.median, data.median - data.low)
    width = np.minimum(np.sqrt(np.diag(data.cluster_covariance)), data.robust_scales)
    intervals = np.array([_least_interval(column) for column in data.frequencies])
    width = np.minimum(width, _WIDTHS_PER_INTERVAL * intervals)
    return bool((reach > _FARTHEST_EXPANDED * width).any())


def _least_interval(column: Frequencies) -> float:
    """Return the least positive length of an interval that holds enough rows for a component."""
    values, reached = column.values, np.cumsum(column.counts)
    rows = max(_NARROW_SHARE * reached[-1], _NARROW_ROWS)
    last = np.maximum(
        np.searchsorted(reached, reached - column.counts + rows), np.arange(len(values)) + 1
    )
    is_inside = last < len(values)
    return (values[last[is_inside]] - values[is_inside]).min(initial=np.inf)
